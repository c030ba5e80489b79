/* A yardstick: the Milstein pair of the call, generator included, as fast as plain C makes it.
 *
 * It does the library's work: Threefry-2x32 with 20 rounds for each normal, the same polynomials
 * for the inverse CDF in float32, and paths in float64. The polynomials come in as arguments.
 */
#include <math.h>
#include <stdint.h>

#define LANES 256
#define ROUND(turn) a += b; b = (b << turn | b >> (32 - turn)) ^ a;
#define EVEN ROUND(13) ROUND(15) ROUND(26) ROUND(6)
#define ODD ROUND(17) ROUND(29) ROUND(16) ROUND(24)

static void normals(float *restrict z, uint32_t first, uint32_t entry, uint32_t key,
                    const float *restrict centre, const float *restrict tail) {
    const uint32_t k0 = key, k1 = ~key, k2 = k0 ^ k1 ^ 0x1BD11BDA;
    int32_t bits[LANES];
    for (uint32_t i = 0; i < LANES; i++) {
        uint32_t a = first + i + k0, b = entry + k1;
        EVEN a += k1; b += k2 + 1;
        ODD a += k2; b += k0 + 2;
        EVEN a += k0; b += k1 + 3;
        ODD a += k1; b += k2 + 4;
        EVEN bits[i] = (int32_t)(a + k2);
    }
    for (int i = 0; i < LANES; i++) {
        float outside = ((float)(bits[i] ^ (bits[i] >> 31)) + 0.5f) * 0x1p-31f;
        float w = -logf(outside * (2 - outside)), x = w - 2.5f, y = sqrtf(w) - 3.5f, p = 0, q = 0;
#pragma GCC unroll 10
        for (int k = 0; k < 10; k++) {
            p = p * x + centre[k];
            q = q * y + tail[k];
        }
        z[i] = (w < 5 ? p : q) * (bits[i] < 0 ? 1 - outside : outside - 1);
    }
}

static inline double step(double dw, double h) {
    return 1 + 0.05 * h + 0.2 * dw + 0.02 * (dw * dw - h);
}

/* Fills `count` samples, a multiple of LANES, of an even number of steps. */
void pair(double *fine, double *coarse, int count, int steps, uint32_t key, const float *centre,
          const float *tail) {
    const double h = 1.0 / steps, root = sqrt(h), discount = exp(-0.05);
    float first[LANES], second[LANES];
    for (int start = 0; start < count; start += LANES) {
        double *restrict f = fine + start, *restrict c = coarse + start;
        for (int i = 0; i < LANES; i++) f[i] = c[i] = 100;
        for (int n = 0; n < steps; n += 2) {
            normals(first, start, n, key, centre, tail);
            normals(second, start, n + 1, key, centre, tail);
            for (int i = 0; i < LANES; i++) {
                double u = root * first[i], v = root * second[i];
                f[i] *= step(u, h) * step(v, h);
                c[i] *= step(u + v, 2 * h);
            }
        }
        for (int i = 0; i < LANES; i++) {
            f[i] = discount * fmax(f[i] - 100, 0);
            c[i] = discount * fmax(c[i] - 100, 0);
        }
    }
}
