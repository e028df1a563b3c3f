// Series coefficients and quadrature rules.
#pragma once

#include <cmath>
#include <map>
#include <mutex>
#include <utility>

#include "double_double.h"
#include "plan.h"

namespace jaxdyn {

// The degree past which the Chebyshev series of exp(−ix·) sums to less than `tolerance`.
inline Index degree_for(double x, double tolerance) {
  Index n = 1;
  for (double term = x / 2; n < x || 2 * term > tolerance * (1 - x / (2 * n + 2));) term *= x / 2 / ++n;
  return std::max<Index>(n - 1, 2);
}

// J_0(x), 2 J_1(x), …, 2 J_degree(x) by Miller's recurrence. J_0 − 1 needs a DoubleDouble.
template <class Number>
std::vector<Number> bessel(double x, Index degree) {
  const Index top = std::max(degree, degree_for(x, 1e-20)) + 4;
  std::vector<Number> j(top + 2);
  const Number inverse = Number(2) / x;
  Number total = 0;
  j[top] = 1e-200;
  for (Index n = top; n > 0; --n) {
    j[n - 1] = inverse * double(n) * j[n] - j[n + 1];
    if (n % 2 == 0) total = total + j[n];
  }
  const Number scale = Number(1) / (total + total + j[0]), twice = scale + scale;
  j.resize(degree + 1);
  for (Index n = 0; n <= degree; ++n) j[n] = j[n] * (n ? twice : scale);
  return j;
}

// The fewest Gauss–Legendre nodes on [0, 1] that integrate frequencies up to 2x.
inline Index nodes_for(double x, double tolerance) {
  Index count = 1;
  for (double error = x * x / 6; error > tolerance; ++count)
    error *= x * x * (count + 1) / (2.0 * (2 * count + 3) * (2 * count + 1) * (2 * count + 1));
  return count;
}

// The Gauss–Legendre nodes and weights on [0, 1].
inline const std::vector<std::pair<double, double>>& quadrature(Index count) {
  static std::map<Index, std::vector<std::pair<double, double>>> rules;
  static std::mutex lock;
  const std::lock_guard<std::mutex> guard(lock);
  auto& rule = rules[count];
  for (Index k = rule.size(); k < count; ++k) {
    DoubleDouble t = std::cos(M_PI * (k + 0.75) / (count + 0.5)), slope = 1;
    for (int round = 0; round < 8; ++round) {
      DoubleDouble p = 1, q = 0;
      for (double n = 1; n <= count; ++n) q = std::exchange(p, ((2 * n - 1) * t * p - (n - 1) * q) / n);
      slope = double(count) * (t * p - q) / (t * t - 1);
      t = t - p / slope;
    }
    rule.emplace_back(double((1 + t) / 2), double(1 / ((1 - t * t) * slope * slope)));
  }
  return rule;
}

// Rows of weights of the terms of a series matter to a gradient only through Σ_k row_k ⊗ row_k.
// Givens rotations keep that, and leave a trapezoid whose rows fall off like the terms. Then drop the
// ends of the rows, as far as that changes the sum's entries by `tolerance` in all.
inline void thin_out(double* rows, Index count, Index terms, double tolerance) {
  for (Index k = 0; k < count; ++k) {
    double* top = rows + k * terms;
    for (double* other = top + terms; other < rows + count * terms; other += terms) {
      if (other[k] == 0) continue;
      const double length = std::hypot(top[k], other[k]), c = top[k] / length, s = other[k] / length;
      for (Index n = k + 1; n < terms; ++n) {
        const double a = top[n], b = other[n];
        top[n] = c * a + s * b, other[n] = c * b - s * a;
      }
      top[k] = length, other[k] = 0;
    }
    double size = 0, dropped = 0;
    for (Index n = k; n < terms; ++n) size += std::abs(top[n]);
    for (Index n = terms - 1; n > k && 2 * size * (dropped += std::abs(top[n])) < tolerance / count; --n) top[n] = 0;
  }
}

}  // namespace jaxdyn
