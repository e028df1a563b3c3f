// exp(−iA) ψ for a short step under any generator, with A and ψ as power series in a parameter.
#pragma once

#include <cmath>

#include "passes.h"
#include "team.h"

namespace jaxdyn {

// out = z − i scale Σ_j A_j x[order − j]: one term of Horner's rule, for one order.
struct CauchyTerm {
  const std::vector<Operator>& ops;
  const std::vector<Index>& active;
  double* const* x;
  const double* z;
  double *out, scale;
  Index order;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    const Plan& plan = ops[0].plan;
    for (Cursor row(plan, first); row.row < last; row.next())
      for (Index plane = 0; plane < 2; ++plane)
        for (Index column = 0; column < plan.width; column += kChunk) {
          const Index at = plane * plan.gap + plan.width * row.row + column;
          Strip<Lanes> sum;
          for (const Index j : active)
            if (j <= order) ops[j].apply(sum, x[order - j], !plane, row, column);
          sum.scale(plane ? -scale : scale);
          sum.add(1, z + at);
          sum.store(out + at);
        }
  }
};

class TaylorStepper {
 public:
  TaylorStepper(const Plan& plan, Team& team, Index orders, Index slots)
      : plan_(plan), team_(team), orders_(orders), slots_(slots), table_(2 * slots) {
    ops_.reserve(orders);
    for (Index j = 0; j < orders; ++j) ops_.emplace_back(plan);
    for (Index i = 0; i < 3 * orders; ++i)
      vectors_.push_back(buffers_.emplace_back(2 * plan.gap, plan.width + 72 * (i % 16)).data());
  }

  void prepare(const Complex* tables, Index most) {
    if (tables == tables_) return;
    tables_ = tables;
    active_.clear();
    double norm = 0;
    for (Index j = 0; j < orders_; ++j) {
      const Complex* table = tables + j * slots_;
      for (Index s = 0; s < slots_; ++s) table_[s] = table[s].real(), table_[slots_ + s] = table[s].imag();
      if (std::all_of(table, table + slots_, [](Complex c) { return c == 0.0; })) continue;
      ops_[j].fill(table_.data(), table_.data() + slots_, 1);
      active_.push_back(j);
      for (const auto* hop = plan_.hops; hop < plan_.hops + plan_.n_hops; ++hop) {
        double largest = 0;
        for (Index s = hop->start; s < hop->stop; ++s) largest = std::max(largest, std::norm(table[s]));
        norm += std::sqrt(largest);
      }
    }
    terms_ = 1;
    for (double term = norm; term > 1e-17 && terms_ < most;) term *= norm / ++terms_;
    terms_ = std::max(terms_, orders_ + 8);
  }

  // The orders of one column lie `stride` apart.
  void advance(const Complex* from, Complex* to, Index stride) {
    double* const* start = vectors_.data();
    double* const* partial = start;
    each(start, stride, [&](double& re, double& im, Index i) { re = from[i].real(), im = from[i].imag(); });
    for (Index n = terms_; n > 0; --n) {
      double* const* out = start + orders_ * (1 + n % 2);
      team_.split(plan_.rows, [&](Index first, Index last, Index) {
        for (Index s = 0; s < orders_; ++s)
          run(CauchyTerm{ops_, active_, partial, start[s], out[s], 1.0 / n, s}, first, last);
      });
      partial = out;
    }
    each(partial, stride, [&](double& re, double& im, Index i) { to[i] = {re, im}; });
    if (plan_.columns != plan_.width && !std::isfinite(to[0].real()))
      for (double* x : vectors_) std::fill_n(x, 2 * plan_.gap, 0.0);
  }

 private:
  template <class F>
  void each(double* const* vectors, Index stride, F f) {
    for (Index s = 0; s < orders_; ++s)
      for (Index row = 0; row < plan_.rows; ++row)
        for (Index c = 0, at = plan_.width * row; c < plan_.columns; ++c)
          f(vectors[s][at + c], vectors[s][at + plan_.gap + c], s * stride + row * plan_.columns + c);
  }

  const Plan& plan_;
  Team& team_;
  Index orders_, slots_, terms_ = 0;
  const Complex* tables_ = nullptr;
  std::vector<double> table_;
  std::vector<Operator> ops_;
  std::vector<Index> active_;
  std::vector<Buffer> buffers_;
  std::vector<double*> vectors_;
};

}  // namespace jaxdyn
