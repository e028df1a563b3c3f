// Threads: a team that shares one state's rows, or workers that take separate tasks.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "plan.h"

namespace jaxdyn {

constexpr Index kWorthAThread = 1 << 14, kOneAtATime = 1 << 20;

class Team {
 public:
  explicit Team(Index size) : size_(size), claims_(size) {
    threads_.reserve(size);
    try {
      for (Index member = 1; member < size; ++member)
        threads_.emplace_back([this, member] {
          for (Index seen = 0;;) {
            wait([&] { return round_.load(std::memory_order_acquire) != seen; });
            if ((seen = round_.load(std::memory_order_acquire)) < 0) return;
            attempt(member, seen);
          }
        });
    } catch (const std::system_error&) {
      // At a limit on threads, `split` does the work of the members that are missing.
    }
  }
  ~Team() {
    round_.store(-1, std::memory_order_release);
    for (auto& thread : threads_) thread.join();
  }
  Index size() const { return size_; }

  // Call f(first, last, member) on shares of [0, count), and wait for them all. The caller also
  // takes the share of any member that has not begun, so a busy machine does not hold it up.
  template <class F>
  void split(Index count, F f) {
    auto job = [&](Index member) { f(count * member / size_, count * (member + 1) / size_, member); };
    const auto began = size_ > 1 ? Clock::now() : Clock::time_point();
    if (began <= alone_until_) {
      for (Index member = 0; member < size_; ++member) job(member);
      return;
    }
    job_ = &job;
    run_ = [](void* p, Index member) { (*static_cast<decltype(job)*>(p))(member); };
    done_.store(1, std::memory_order_relaxed);
    const Index round = round_.fetch_add(1, std::memory_order_release) + 1;
    job(0);
    for (Index member = 1; member < size_; ++member) attempt(member, round);
    const auto worked = Clock::now();
    wait([&] { return done_.load(std::memory_order_acquire) == size_; });
    // A long wait means that a member lost its core part way, as to an idle BLAS thread that spins.
    const auto now = Clock::now();
    if (now - worked > 4 * (worked - began) + std::chrono::microseconds(500)) alone_until_ = now + 8 * (now - worked);
  }

 private:
  using Clock = std::chrono::steady_clock;

  void attempt(Index member, Index round) {
    Index previous = round - 1;
    if (!claims_[member].compare_exchange_strong(previous, round)) return;
    run_(job_, member);
    done_.fetch_add(1, std::memory_order_release);
  }

  // Rounds last microseconds, too short to sleep between; yielding keeps a busy machine moving.
  template <class F>
  static void wait(F ready) {
    for (int spins = 0; !ready(); ++spins)
      if (spins > 2000) std::this_thread::yield();
  }
  Index size_;
  Clock::time_point alone_until_;
  std::vector<std::atomic<Index>> claims_;
  std::vector<std::thread> threads_;
  std::atomic<Index> round_{0}, done_{0};
  void* job_ = nullptr;
  void (*run_)(void*, Index) = nullptr;
};

// Run work(team, next) on each worker; next() hands out the tasks, and then -1. Threads go to
// separate tasks where they can, and to the rows of one state when it holds `size` numbers or more.
template <class F>
void share(Index tasks, Index size, Index threads, F work) {
  const Index workers = size >= kOneAtATime ? 1 : std::clamp<Index>(tasks, 1, threads);
  const Index team_size = std::clamp<Index>(size / kWorthAThread, 1, threads / workers);
  std::atomic<Index> counter{0};
  auto next = [&] {
    const Index task = counter++;
    return task < tasks ? task : -1;
  };
  std::exception_ptr failure;
  std::mutex lock;
  Team(workers).split(workers, [&](Index, Index, Index) {
    try {
      Team team(team_size);
      work(team, next);
    } catch (...) {
      std::lock_guard<std::mutex> guard(lock);
      failure = std::current_exception();
    }
  });
  if (failure) std::rethrow_exception(failure);
}

}  // namespace jaxdyn
