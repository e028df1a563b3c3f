// Elementwise and matrix products of fixed-point arrays, limb by limb, with one guard limb.
#pragma once

#include "limbs.h"

namespace jaxdyn {

// Copy up to Size numbers, whose planes lie `plane` apart, into one tidy block for each limb.
template <Index Size>
INLINE void pack(const double* from, Index plane, Index count, Index limbs, double* to, Index stride) {
  for (Index p = 0; p < 2 * limbs; ++p) {
    double* out = to + p / 2 * stride + p % 2 * Size;
    if (count == Size) __builtin_memcpy(out, from + p * plane, 8 * Size);
    else for (Index i = 0; i < Size; ++i) out[i] = i < count ? from[p * plane + i] : 0;
  }
  carry<2 * Size>(to, stride, {0, limbs});
}

template <Index Size>
INLINE void unpack(const double* from, double* to, Index plane, Index count, Index used, Index limbs) {
  for (Index p = 0; p < 2 * limbs; ++p)
    for (Index i = 0; i < count; ++i) to[p * plane + i] = p < 2 * used ? from[p * Size + i] : 0;
}

// out = a b on a run of elements; with no b, out is a made tidy.
struct Elementwise {
  const double *a, *b;
  double* out;
  Index limbs, count;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize;
    alignas(64) double x[kMaxLimbs][2 * size], y[kMaxLimbs][2 * size], z[kMaxLimbs + 1][2 * size];
    for (Index at = first; at < last; at += size) {
      const Index n = std::min(size, last - at);
      pack<size>(a + at, count, n, limbs, x[0], 2 * size);
      if (b) {
        pack<size>(b + at, count, n, limbs, y[0], 2 * size);
        for (Index l = 0; l < limbs; ++l)
          for (Index i = size; i < 2 * size; ++i) x[l][i] = -x[l][i];
        for (Index l = 0; l <= limbs; ++l) {
          Block<Lanes> sum;
          for (Index p = l == limbs; p <= std::min(l, limbs - 1); ++p) sum.add_product(x[p], size, y[l - p], size);
          sum.store(z[l], size);
        }
        carry<2 * size>(z[0], 2 * size, {0, limbs + 1});
      }
      unpack<size>(b ? z[0] : x[0], out + at, count, n, limbs, limbs);
    }
  }
};

INLINE Index filled(const double* x, Index count) {
  while (count && x[count - 1] == 0) --count;
  return count;
}

// The columns [first, last) of the first `used` limbs of a @ b, for a tidy a.
struct MatrixProduct {
  const double *a, *b;
  double* out;
  Index a_limbs, b_limbs, used, m, k, n;

  template <int Lanes>
  INLINE void run(Index first, Index last) const {
    constexpr Index size = Block<Lanes>::kSize, block = 2 * size;
    const Index limbs = std::max(a_limbs, b_limbs), depth = std::min({k, Index(48), kExactProducts / (2 * limbs)});
    // Factors whose later terms are smaller have empty leading limbs, which are skipped.
    Index a_filled[kMaxLimbs], b_filled[kMaxLimbs];
    const Buffer packed(b_limbs * depth * block), sums(m * (used + 1) * block);
    for (Index column = first; column < last; column += size) {
      const Index count = std::min(size, last - column);
      for (Index low = 0; low < k; low += depth) {
        const Index length = std::min(depth, k - low);
        for (Index j = 0; j < length; ++j)
          pack<size>(b + (low + j) * n + column, k * n, count, b_limbs, packed.data() + j * block, depth * block);
        for (Index q = 0; q < b_limbs; ++q)
          b_filled[q] = (filled(packed.data() + q * depth * block, length * block) + block - 1) / block;
        for (Index i = 0; i < m; ++i) {
          for (Index p = 0; p < a_limbs; ++p) {
            const double* re = a + (2 * p * m + i) * k + low;
            a_filled[p] = std::max(filled(re, length), filled(re + m * k, length));
          }
          double* held = sums.data() + i * (used + 1) * block;
          for (Index l = 0; l <= used; ++l) {
            Block<Lanes> sum;
            if (low) sum.add(1, held + l * block, size);
            for (Index p = std::max<Index>(0, l + 1 - b_limbs); p <= std::min(l, a_limbs - 1); ++p) {
              const double *re = a + (2 * p * m + i) * k + low, *im = re + m * k;
              const double* x = packed.data() + (l - p) * depth * block;
              for (Index j = 0, end = std::min(a_filled[p], b_filled[l - p]); j < end; ++j) sum.add_complex(re[j], im[j], x + j * block);
            }
            sum.store(held + l * block, size);
          }
          carry<block>(held, block, {0, used + 1});
        }
      }
      for (Index i = 0; i < m; ++i)
        unpack<size>(sums.data() + i * (used + 1) * block, out + i * n + column, m * n, count, used, limbs);
    }
  }
};

}  // namespace jaxdyn
