/* The machine's limit for a fixed-step sweep: one GL method in y-eps form, SIMD across
 * trajectories, OpenMP across cores. fixed_step.py writes method.h, which defines real, N, S,
 * LANES, A, U and B. */
#include "method.h"

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));

static inline __attribute__((always_inline)) void f(const vec *y, vec p, vec *k) {
#if N == 3
    k[0] = 10 * (y[1] - y[0]);
    k[1] = y[0] * (p - y[2]) - y[1];
    k[2] = y[0] * y[1] - (real)(8.0 / 3) * y[2];
#else
#pragma GCC unroll 64
    for (int n = 0; n < N; n++)
        k[n] = (y[(n + 1) % N] - y[(n + N - 2) % N]) * y[(n + N - 1) % N] - y[n] + p;
#endif
}

/* count must be a multiple of LANES. ys and errors are count by N. */
void sweep(int count, int steps, const real *y0, const real *params, real *ys, real *errors) {
    const real dt = (real)1 / steps;
#pragma omp parallel for schedule(static)
    for (int first = 0; first < count; first += LANES) {
        vec p, y[N], e[N], stage[N], k[S][N];
        for (int l = 0; l < LANES; l++) {
            p[l] = params[first + l];
            for (int n = 0; n < N; n++) y[n][l] = y0[n], e[n][l] = 0;
        }
        for (int step = 0; step < steps; step++) {
#pragma GCC unroll 16
            for (int i = 0; i < S; i++) {
#pragma GCC unroll 4
                for (int n = 0; n < N; n++) {
                    vec sum = y[n] + U[i] * e[n];
#pragma GCC unroll 16
                    for (int j = 0; j < i; j++) sum += (dt * A[i][j]) * k[j][n];
                    stage[n] = sum;
                }
                f(stage, p, k[i]);
            }
#pragma GCC unroll 4
            for (int n = 0; n < N; n++) {
#pragma GCC unroll 16
                for (int j = 0; j < S; j++) {
                    y[n] += (dt * B[0][j]) * k[j][n];
                    e[n] += (dt * B[1][j]) * k[j][n];
                }
            }
        }
        for (int l = 0; l < LANES; l++)
            for (int n = 0; n < N; n++) {
                ys[(first + l) * N + n] = y[n][l];
                errors[(first + l) * N + n] = e[n][l];
            }
    }
}
