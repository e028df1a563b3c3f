// The QR factorisation of a small matrix. LAPACK's would wake the BLAS threads for each column,
// which takes longer than the column does.
#pragma once

#include "panels.h"

namespace jaxdyn {

// a = q r for a complex a of m rows and n ≤ m columns. All three are stored by rows.
struct Householder {
  Index m, n;
  const double* a;
  double *q, *r;

  template <int Lanes>
  INLINE void run(Index, Index) const {
    // Columns are contiguous, and zeros pad them to whole vectors and to a multiple of four.
    const Index height = (2 * m + 7) / 8 * 8, count = n + 4;
    const Buffer columns(count * height), basis(count * height), turned(height);
    std::vector<double> weights(n);
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < n; ++j) std::copy_n(a + 2 * (i * n + j), 2, columns.data() + j * height + 2 * i);
    std::fill_n(r, 2 * n * n, 0.0);
    for (Index k = 0; k < n; ++k) {
      double* v = columns.data() + k * height;
      for (Index i = 0; i < k; ++i) std::copy_n(v + 2 * i, 2, r + 2 * (i * n + k));
      std::fill_n(v, 2 * k, 0.0);
      weights[k] = reflector(v + 2 * k, 2 * (m - k), r + 2 * (k * n + k));
      reflect<Lanes>(v, weights[k], k, turned.data(), v + height, n - k - 1, height);
    }
    for (Index k = n - 1; k >= 0; --k) {
      basis.data()[k * height + 2 * k] = 1;
      reflect<Lanes>(columns.data() + k * height, weights[k], k, turned.data(), basis.data() + k * height, n - k, height);
    }
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < n; ++j) std::copy_n(basis.data() + j * height + 2 * i, 2, q + 2 * (i * n + j));
  }

 private:
  // Turn x into the v for which 1 − weight · v v† takes x to `diagonal` times its first unit vector.
  static INLINE double reflector(double* x, Index size, double* diagonal) {
    double largest = 0, sum = 0;
    for (Index i = 0; i < size; ++i) largest = std::max(largest, std::abs(x[i])), sum += x[i];
    // A column with nothing in it is left as it is. One with a NaN goes on, and spreads it.
    if (largest < 1e-290 && sum == sum) return 0;
    const double scale = 1 / largest;
    sum = 0;
    for (Index i = 0; i < size; ++i) x[i] *= scale, sum += x[i] * x[i];
    const double norm = std::sqrt(sum), first = std::sqrt(x[0] * x[0] + x[1] * x[1]);
    const double re = first > 1e-100 ? x[0] / first : 1, im = first > 1e-100 ? x[1] / first : 0;
    diagonal[0] = -re * norm * largest, diagonal[1] = -im * norm * largest;
    x[0] += re * norm, x[1] += im * norm;
    return 1 / (norm * (norm + first));
  }

  // Reflect so many columns, four at a time. Before row k, the v of the mirror is zero.
  template <int Lanes>
  static INLINE void reflect(const double* mirror, double weight, Index k, double* turned, double* x, Index count, Index height) {
    using B = Block<Lanes>;
    if (weight == 0) return;
    const Index first = 2 * k / Lanes * Lanes;
    // With i·v at hand, each complex product is two real ones.
    for (Index i = first; i < height; i += 2) turned[i] = -mirror[i + 1], turned[i + 1] = mirror[i];
    for (Index column = 0; column < count; column += 4, x += 4 * height) {
      B sums;
      for (Index i = first; i < height; i += Lanes) {
        const typename B::Vector plain = *B::at(mirror + i), other = *B::at(turned + i);
        EACH_VECTOR sums.re[v] += plain * *B::at(x + v * height + i), sums.im[v] += other * *B::at(x + v * height + i);
      }
      double re[4] = {}, im[4] = {};
      EACH_VECTOR for (int lane = 0; lane < Lanes; ++lane) re[v] += weight * sums.re[v][lane], im[v] += weight * sums.im[v][lane];
      for (Index i = first; i < height; i += Lanes) {
        const typename B::Vector plain = *B::at(mirror + i), other = *B::at(turned + i);
        EACH_VECTOR *B::at(x + v * height + i) = *B::at(x + v * height + i) - re[v] * plain - im[v] * other;
      }
    }
  }
};

}  // namespace jaxdyn
