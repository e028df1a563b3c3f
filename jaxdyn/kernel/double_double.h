// A number of 106 bits, as the sum of two doubles. `long double` has only 53 on some platforms.
#pragma once

#include <cmath>

namespace jaxdyn {

struct DoubleDouble {
  double high = 0, low = 0;

  DoubleDouble(double x = 0) : high(x) {}
  explicit operator double() const { return high; }

  static DoubleDouble sum(double a, double b) {
    DoubleDouble s(a + b);
    const double share = s.high - a;
    s.low = (a - (s.high - share)) + (b - share);
    return s;
  }
  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble s = sum(a.high, b.high);
    return sum(s.high, s.low + (a.low + b.low));
  }
  friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) {
    b.high = -b.high, b.low = -b.low;
    return a + b;
  }
  friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    // A plain product could be fused into the sums that follow, and then be rounded in two ways.
    const double product = std::fma(a.high, b.high, 0.0);
    return sum(product, std::fma(a.high, b.high, -product) + (a.high * b.low + a.low * b.high));
  }
  friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    const double quotient = a.high / b.high;
    return sum(quotient, (a - b * quotient).high / b.high);
  }
};

}  // namespace jaxdyn
