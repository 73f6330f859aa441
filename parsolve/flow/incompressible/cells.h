/* The residual and the Jacobian of four cells at once, one in each lane. A node's unknowns are u, then p. */
#pragma once

#include <math.h>
#include <string.h>

#include "parsolve/core/clones.h"
#include "parsolve/core/quartet.h"

#define AXES(a) _Pragma("GCC unroll 3") for (int a = 0; a < d; a++)
#define UNKNOWNS(a) _Pragma("GCC unroll 4") for (int a = 0; a <= d; a++)
#define CORNERS(m) _Pragma("GCC unroll 1") for (int m = 0; m < size; m++)
#define DOT(x, y) (d == 2 ? XY(x, y) : XY(x, y) + (x)[2] * (y)[2])
#define XY(x, y) ((x)[0] * (y)[0] + (x)[1] * (y)[1])

enum { LANES = 4, NODES = 8 };

#define VISCOUS 9 /* tau = (u.G u + VISCOUS nu^2 G:G)^(-1/2), where G is 4 / h^2 on a regular cell */
/* The weight of (div u, div v) is GRAD_DIV |u| h / 2, with h along the flow. It damps the saw-tooth that tau, which
 * follows the short side, leaves along stretched cells. Much more than this slows the multigrid. */
#define GRAD_DIV 0.15
#define MOST_STEPS 5 /* that tau may last. It is far longer where fluid of low viscosity is at rest */

typedef struct {
    double viscosity, rate, newton;
    int jacobian, points, axisymmetric;
    const double *weights, *basis, *reference, *centre; /* [point], [point, node], [point, node, axis], [node, axis] */
} Terms;

typedef struct {
    Quartet x[NODES][3], state[NODES][4], source[NODES][3]; /* x is relative to the first corner */
    Quartet radius;                                         /* y of the first corner */
    Quartet vector[NODES][4], volumes[NODES], root, tau;    /* root: of the metric's trace */
    Quartet matrix[NODES * NODES * 16];                     /* [row node, column node, column, row], without gaps */
    int folded[LANES];                                      /* whether det J fails to be positive somewhere */
} __attribute__((aligned(32))) Batch;

typedef struct {
    Quartet tau, grad_div;
    Quartet slope[3], grad_div_slope[3]; /* of log(tau) and of grad_div, by one node's velocity */
} Stabilisation;

/* The basis gradients [node, axis] at one point, from the reference cell's. */
INLINE void map_gradients(int d, int size, const Batch *B, const double *reference, Quartet (*grad)[3], Quartet *det) {
    Quartet J[3][3] = {{{0}}}, C[3][3];
    CORNERS(m) AXES(a) AXES(b) J[a][b] += B->x[m][a] * reference[m * d + b];
    AXES(a) AXES(b) {
        const int a1 = (a + 1) % d, a2 = (a + 2) % d, b1 = (b + 1) % d, b2 = (b + 2) % d;
        C[a][b] = d == 2 ? J[a1][b1] * (a == b ? 1 : -1) : J[a1][b1] * J[a2][b2] - J[a1][b2] * J[a2][b1];
    }
    *det = DOT(J[0], C[0]);
    const Quartet inverse = 1 / *det;
    CORNERS(m) AXES(a) grad[m][a] = DOT(C[a], reference + m * d) * inverse;
}

/* Adds the cell's metric to G and its mean velocity to u. The metric does not depend on the order of the nodes. */
INLINE void add_metric(int d, int size, Quartet (*grad)[3], const Batch *B, Quartet (*G)[3], Quartet *u) {
    const double factor = size == d + 1 ? 2 : size == 8 ? 8 : size == 5 ? 3 : 4, share = 1.0 / size;
    CORNERS(m) AXES(a) {
        u[a] += share * B->state[m][a];
        AXES(b) G[a][b] += factor * grad[m][a] * grad[m][b];
    }
}

/* From the gradients at the cell's centre. */
INLINE void stabilise(int d, int size, const Terms *T, Quartet (*grad)[3], Batch *B, Stabilisation *s) {
    const double share = 1.0 / size;
    Quartet G[3][3] = {{{0}}}, u[3] = {{0}}, Gu[3], square = {0}, trace = {0}, root, weight, length, sensitivity;
    add_metric(d, size, grad, B, G, u);
    AXES(a) {
        AXES(b) square += VISCOUS * (T->viscosity * G[a][b]) * (T->viscosity * G[a][b]);
        trace += G[a][a], Gu[a] = DOT(G[a], u);
    }
    const Quartet crossing = DOT(u, Gu), speed = DOT(u, u);
    for (int k = 0; k < LANES; k++) {
        const double tau = 1 / sqrt(square[k] + crossing[k]);
        const double inverse = crossing[k] > 1e-30 * square[k] ? 1 / sqrt(crossing[k]) : 0;
        const int capped = tau * T->rate > MOST_STEPS;
        s->tau[k] = capped ? MOST_STEPS / T->rate : tau, sensitivity[k] = capped ? 0 : -tau * tau;
        weight[k] = GRAD_DIV * inverse, length[k] = speed[k] * inverse * inverse, root[k] = sqrt(trace[k]);
    }
    B->tau = s->tau, B->root = root, s->grad_div = weight * speed;
    AXES(a) {
        s->slope[a] = share * sensitivity * Gu[a];
        s->grad_div_slope[a] = share * weight * (2 * u[a] - length * Gu[a]);
    }
}

INLINE void add_point(
    int d, int size, const Terms *T, const double *N, Quartet (*grad)[3], const Quartet *weight, const Stabilisation *s, Batch *B
) {
    const double nu = T->viscosity, newton = T->newton;
    const Quartet dx = *weight, tau = s->tau;
    Quartet u[4] = {{0}}, du[4][3] = {{{0}}}, divergence = {0}; /* du is [unknown, axis] */
    Quartet R[3] = {{0}}, drift[NODES];                         /* R is the residual of the momentum equation */
    CORNERS(j) {
        AXES(a) R[a] -= N[j] * B->source[j][a];
        UNKNOWNS(a) {
            u[a] += N[j] * B->state[j][a];
            AXES(b) du[a][b] += grad[j][b] * B->state[j][a];
        }
    }
    AXES(a) divergence += du[a][a], R[a] += T->rate * u[a] + du[d][a] + DOT(u, du[a]);
    CORNERS(j) drift[j] = DOT(u, grad[j]);
    CORNERS(i) {
        Quartet g[3];
        AXES(a) g[a] = dx * grad[i][a];
        const Quartet plain = dx * N[i], upwind = dx * tau * drift[i], test = plain + upwind, along = tau * DOT(g, R);
        AXES(a) B->vector[i][a] += test * R[a] - plain * du[d][a] + (s->grad_div * divergence - u[d]) * g[a] + nu * DOT(g, du[a]);
        B->vector[i][d] += plain * divergence + along;
        B->volumes[i] += plain;
        if (!T->jacobian) continue;

        /* The parts [b, row] of velocity b's column that go with 1, with node j's value, and with its derivative by b. */
        Quartet fixed[3][4], by_value[3][4], by_derivative[4], tau_g[3];
        AXES(b) {
            const Quartet slope = newton * s->slope[b], spread = newton * s->grad_div_slope[b] * divergence;
            Quartet total = {0};
            tau_g[b] = tau * g[b], by_derivative[b] = s->grad_div * g[b];
            AXES(a) {
                fixed[b][a] = slope * upwind * R[a] + spread * g[a];
                by_value[b][a] = newton * (test * du[a][b] + tau_g[b] * R[a]);
                total += g[a] * du[a][b];
            }
            fixed[b][d] = slope * along, by_value[b][d] = newton * tau * total;
        }
        by_derivative[d] = plain;
        CORNERS(j) {
            Quartet *block = B->matrix + (i * size + j) * (d + 1) * (d + 1), *last = block + d * (d + 1);
            const Quartet change = T->rate * N[j] + drift[j], inner = DOT(g, grad[j]), own = test * change + nu * inner;
            AXES(b) {
                UNKNOWNS(a) {
                    Quartet sum = block[b * (d + 1) + a] + fixed[b][a] + N[j] * by_value[b][a] + grad[j][b] * by_derivative[a];
                    if (a == b) sum += own;
                    if (a == d) sum += change * tau_g[b];
                    block[b * (d + 1) + a] = sum;
                }
                last[b] += upwind * grad[j][b] - N[j] * g[b];
            }
            last[d] += tau * inner;
        }
    }
}

/* What a turn about the x axis adds to add_point: v / r in each divergence, and the viscous term v / r^2. */
INLINE void add_hoop(
    int size, const Terms *T, const double *N, Quartet (*grad)[3], const Quartet *weight, const Quartet *radius,
    const Stabilisation *s, Batch *B
) {
    const int d = 2;
    const Quartet dx = *weight, curvature = 1 / *radius;
    Quartet hoop = {0}, pressure = {0}, divergence = {0}; /* hoop is v / r */
    CORNERS(j) {
        hoop += N[j] * curvature * B->state[j][1], pressure += N[j] * B->state[j][d];
        divergence += DOT(grad[j], B->state[j]);
    }
    divergence += hoop;
    const Quartet stress = s->grad_div * divergence - pressure + T->viscosity * hoop;
    CORNERS(i) {
        const Quartet plain = dx * N[i], ring = plain * curvature;
        AXES(a) B->vector[i][a] += s->grad_div * hoop * dx * grad[i][a];
        B->vector[i][1] += stress * ring;
        B->vector[i][d] += plain * hoop;
        if (T->jacobian) CORNERS(j) {
            Quartet (*block)[3] = (Quartet (*)[3])B->matrix + (i * size + j) * 3; /* [column][row] */
            const Quartet by_v = N[j] * curvature;                                /* the derivative of hoop */
            AXES(b) {
                const Quartet slope = T->newton * s->grad_div_slope[b];
                AXES(a) block[b][a] += slope * hoop * dx * grad[i][a];
                block[b][1] += (slope * divergence + s->grad_div * grad[j][b]) * ring;
                block[1][b] += s->grad_div * by_v * dx * grad[i][b];
            }
            block[1][1] += (s->grad_div + T->viscosity) * by_v * ring;
            block[1][d] += plain * by_v;
            block[d][1] -= N[j] * ring;
        }
    }
}

INLINE void integrate_in(int d, int size, const Terms *T, const Stabilisation *given, Batch *B) {
    Quartet grad[NODES][3], det;
    Stabilisation s;
    memset(B->vector, 0, size * sizeof B->vector[0]), memset(B->volumes, 0, sizeof B->volumes);
    if (T->jacobian) memset(B->matrix, 0, size * size * (d + 1) * (d + 1) * sizeof(Quartet));
    map_gradients(d, size, B, T->centre, grad, &det);
    if (given) s = *given;
    else stabilise(d, size, T, grad, B, &s);
    for (int q = 0; q < T->points; q++) {
        if (size != d + 1) map_gradients(d, size, B, T->reference + q * size * d, grad, &det);
        for (int k = 0; k < LANES; k++) B->folded[k] |= !(det[k] > 0);
        const double *N = T->basis + q * size;
        Quartet dx = det * T->weights[q];
        if (d == 2 && T->axisymmetric) {
            Quartet radius = B->radius;
            CORNERS(m) radius += N[m] * B->x[m][1];
            dx *= 2 * M_PI * radius;
            add_hoop(size, T, N, grad, &dx, &radius, &s, B);
        }
        add_point(d, size, T, N, grad, &dx, &s, B);
    }
}

/* Without a `given` stabilisation it takes that of laminar flow. */
CLONED static void integrate(int d, int size, const Terms *terms, const Stabilisation *given, Batch *B) {
    const Terms T = *terms;
    d == 2 ? integrate_in(2, size, &T, given, B) : integrate_in(3, size, &T, given, B);
}
