/* What turbulence adds to a batch of cells.h: the eddies' stress, and the equation of chi. */
#pragma once

#include "parsolve/flow/incompressible/cells.h"
#include "parsolve/flow/turbulence/closure.h"

/* The grad-div weight's length along the flow counts for at most this many short sides. Beyond that it changes by
 * orders of magnitude when the flow in a thin cell turns a little: at 100, Newton's method stalls on an aerofoil. */
#define LONGEST 10.0
#define LEAST_VORTICITY 1e-3 /* of nu / d^2. It rounds the corner of |curl u|, and is lost beside the destruction */
#define NEAREST 1e-12 /* of the cell's size: the wall distance in a cell that has all its nodes on walls, where chi is 0 */

typedef struct {
    Quartet chi[NODES], source[NODES], distance[NODES];
    Quartet vector[NODES];
    Quartet column[NODES * NODES][4]; /* [row node, column node]: the equations of u and p, by chi */
    Quartet row[NODES * NODES][4];    /* the equation of chi, by u and chi */
} __attribute__((aligned(32))) Eddies;

typedef struct {
    Quartet tau, slope[3], by_chi; /* the derivatives are of log(tau), by one node's unknowns */
} Upwinding;

/* As `stabilise`, with the eddies' viscosity, and for chi too. */
INLINE void stabilise_eddies(
    int d, int size, const Terms *T, Quartet (*grad)[3], Batch *B, const Eddies *E, Stabilisation *s, Upwinding both[2]
) {
    const double share = 1.0 / size, nu = T->viscosity;
    Quartet G[3][3] = {{{0}}}, u[3] = {{0}}, Gu[3], chi = {0}, square = {0}, trace = {0}, sensitivity[2], weight, length;
    add_metric(d, size, grad, B, G, u);
    CORNERS(m) chi += share * E->chi[m];
    AXES(a) {
        AXES(b) square += VISCOUS * (nu * G[a][b]) * (nu * G[a][b]);
        trace += G[a][a], Gu[a] = DOT(G[a], u);
    }
    const Quartet crossing = DOT(u, Gu), speed = DOT(u, u), least = trace / (LONGEST * LONGEST), blend = crossing + least * speed;
    _Pragma("GCC unroll 1") for (int k = 0; k < LANES; k++) {
        const Mixing m = mixing_of(chi[k]);
        const double values[2] = {1 + m.eddy, m.spread}, slopes[2] = {m.eddy_slope, m.spread_slope};
        for (int n = 0; n < 2; n++) {
            const double tau = 1 / sqrt(values[n] * values[n] * square[k] + crossing[k]);
            const int capped = tau * T->rate > MOST_STEPS;
            both[n].tau[k] = capped ? MOST_STEPS / T->rate : tau, sensitivity[n][k] = capped ? 0 : -share * tau * tau;
            both[n].by_chi[k] = sensitivity[n][k] * values[n] * slopes[n] * square[k];
        }
        const double inverse = blend[k] > 1e-30 * square[k] ? 1 / sqrt(blend[k]) : 0;
        weight[k] = GRAD_DIV * inverse, length[k] = speed[k] * inverse * inverse, B->root[k] = sqrt(trace[k]);
    }
    B->tau = s->tau = both[0].tau, s->grad_div = weight * speed;
    AXES(a) {
        s->slope[a] = sensitivity[0] * Gu[a], both[1].slope[a] = sensitivity[1] * Gu[a];
        s->grad_div_slope[a] = share * weight * (2 * u[a] - length * (Gu[a] + least * u[a]));
    }
}

/* The fields at a point, and the model's functions of them. Viscosities are no longer over the molecular one. */
typedef struct {
    Quartet u[3], du[3][3], chi, dchi[3]; /* du is [component, axis] */
    Quartet R[3], source;                 /* the residual of the momentum equation as in add_point, and chi's source */
    Quartet eddy, eddy_slope, eddy_bend, spread, spread_slope;
    Quartet growth, by_chi, by_spin; /* by_spin is the derivative by the vorticity, over the vorticity */
} Point;

static void close_point(double nu, const Quartet *spin, const Quartet *distance, const Quartet *root, Point *P) {
    for (int k = 0; k < LANES; k++) {
        const double least = NEAREST / (*root)[k], gap = (*distance)[k] > least ? (*distance)[k] : least;
        const double damping = nu / (gap * gap), floor = LEAST_VORTICITY * damping;
        const double vorticity = sqrt((*spin)[k] + floor * floor);
        const Mixing m = mixing_of(P->chi[k]);
        const Growth growth = growth_of(P->chi[k], &m, vorticity, damping);
        P->eddy[k] = nu * m.eddy, P->eddy_slope[k] = nu * m.eddy_slope, P->eddy_bend[k] = nu * m.eddy_bend;
        P->spread[k] = nu * m.spread, P->spread_slope[k] = nu * m.spread_slope;
        P->growth[k] = growth.value, P->by_chi[k] = growth.by_chi, P->by_spin[k] = growth.by_vorticity / vorticity;
    }
}

INLINE void sample_point(
    int d, int size, const Terms *T, const double *N, Quartet (*grad)[3], const Batch *B, const Eddies *E, Point *P
) {
    Quartet u[3] = {{0}}, du[3][3] = {{{0}}}, R[3] = {{0}}, dchi[3] = {{0}};
    Quartet chi = {0}, source = {0}, distance = {0}, spin = {0}; /* spin is the vorticity squared */
    CORNERS(j) {
        chi += N[j] * E->chi[j], source += N[j] * E->source[j], distance += N[j] * E->distance[j];
        AXES(a) {
            u[a] += N[j] * B->state[j][a], dchi[a] += grad[j][a] * E->chi[j];
            R[a] += grad[j][a] * B->state[j][d] - N[j] * B->source[j][a];
            AXES(b) du[a][b] += grad[j][b] * B->state[j][a];
        }
    }
    P->chi = chi, P->source = source;
    AXES(a) {
        P->u[a] = u[a], P->dchi[a] = dchi[a], P->R[a] = R[a] + T->rate * u[a] + DOT(u, du[a]);
        AXES(b) P->du[a][b] = du[a][b];
        AXES(b) if (b < a) spin += (du[a][b] - du[b][a]) * (du[a][b] - du[b][a]);
    }
    close_point(T->viscosity, &spin, &distance, &B->root, P);
}

/* div(nu_t grad u) + (grad u)^T grad nu_t in the momentum equation. `hoop` is 1 / r^2 about an axis, and else 0. */
INLINE void add_stress(
    int d, int size, const Terms *T, const double *N, Quartet (*grad)[3], const Quartet *weight, const Quartet *hoop,
    const Point *P, const Upwinding *flow, Batch *B, Eddies *E
) {
    const Quartet dx = *weight;
    Quartet turned[3] = {{0}}, by_node[NODES][3]; /* (grad u)^T grad chi, and the derivative of nu_t' times that */
    AXES(a) AXES(c) turned[a] += P->dchi[c] * P->du[c][a];
    if (T->jacobian) CORNERS(j) AXES(a) {
        Quartet sum = {0};
        AXES(c) sum += grad[j][c] * P->du[c][a];
        by_node[j][a] = P->eddy_slope * sum + N[j] * P->eddy_bend * turned[a];
    }
    CORNERS(i) {
        const Quartet plain = dx * N[i], ring = plain * *hoop;
        Quartet g[3], strain[3], across[3];
        AXES(a) g[a] = dx * grad[i][a], across[a] = plain * P->eddy_slope * P->dchi[a];
        AXES(a) strain[a] = DOT(g, P->du[a]);
        strain[1] += ring * P->u[1];
        AXES(a) B->vector[i][a] += P->eddy * strain[a] - plain * P->eddy_slope * turned[a];
        if (!T->jacobian) continue;

        const Quartet by_tau = flow->by_chi * flow->tau, upwind = by_tau * DOT(P->u, g), along = by_tau * DOT(g, P->R);
        CORNERS(j) {
            Quartet *block = B->matrix + (i * size + j) * (d + 1) * (d + 1), *column = E->column[i * size + j];
            const Quartet inner = P->eddy * DOT(g, grad[j]), slope = N[j] * P->eddy_slope;
            AXES(a) {
                AXES(b) block[b * (d + 1) + a] -= across[b] * grad[j][a];
                block[a * (d + 1) + a] += inner;
                column[a] += slope * strain[a] - plain * by_node[j][a] + upwind * P->R[a];
            }
            block[d + 2] += N[j] * P->eddy * ring;
            column[d] += along;
        }
    }
}

/* The equation of chi. SUPG tests all of it but the divergence of the diffusive flux. */
INLINE void add_chi(
    int d, int size, const Terms *T, const double *N, Quartet (*grad)[3], const Quartet *weight, const Point *P,
    const Upwinding *s, Eddies *E
) {
    const double steepening = CB2 / SIGMA * T->viscosity;
    const Quartet dx = *weight, made = P->source + P->growth + steepening * DOT(P->dchi, P->dchi);
    const Quartet R = T->rate * P->chi + DOT(P->u, P->dchi) - made;
    Quartet change[NODES][4]; /* the derivatives of R, by u and chi */
    if (T->jacobian) CORNERS(j) {
        AXES(b) {
            Quartet sum = {0};
            AXES(c) if (c != b) sum += (P->du[b][c] - P->du[c][b]) * grad[j][c];
            change[j][b] = N[j] * P->dchi[b] - P->by_spin * sum;
        }
        change[j][d] = N[j] * (T->rate - P->by_chi) + DOT(P->u, grad[j]) - 2 * steepening * DOT(P->dchi, grad[j]);
    }
    CORNERS(i) {
        Quartet g[3];
        AXES(a) g[a] = dx * grad[i][a];
        const Quartet upwind = s->tau * DOT(P->u, g), test = dx * N[i] + upwind, flux = DOT(g, P->dchi);
        E->vector[i] += test * R + P->spread * flux;
        if (T->jacobian) CORNERS(j) {
            Quartet *row = E->row[i * size + j];
            AXES(b) row[b] += test * change[j][b] + R * (N[j] * s->tau * g[b] + s->slope[b] * upwind);
            row[d] += test * change[j][d] + R * s->by_chi * upwind;
            row[d] += P->spread * DOT(g, grad[j]) + N[j] * P->spread_slope * flux;
        }
    }
}

INLINE void integrate_eddies_in(int d, int size, const Terms *T, Batch *B, Eddies *E) {
    Quartet grad[NODES][3], det;
    Stabilisation s;
    Upwinding both[2]; /* of the flow, and of chi */
    Point P;
    map_gradients(d, size, B, T->centre, grad, &det);
    stabilise_eddies(d, size, T, grad, B, E, &s, both);
    integrate(d, size, T, &s, B);
    memset(E->vector, 0, sizeof E->vector);
    if (T->jacobian) memset(E->column, 0, size * size * sizeof E->column[0]), memset(E->row, 0, size * size * sizeof E->row[0]);
    for (int q = 0; q < T->points; q++) {
        if (size != d + 1) map_gradients(d, size, B, T->reference + q * size * d, grad, &det);
        const double *N = T->basis + q * size;
        Quartet dx = det * T->weights[q], hoop = {0};
        if (d == 2 && T->axisymmetric) {
            Quartet radius = B->radius;
            CORNERS(m) radius += N[m] * B->x[m][1];
            dx *= 2 * M_PI * radius, hoop = 1 / (radius * radius);
        }
        sample_point(d, size, T, N, grad, B, E, &P);
        add_stress(d, size, T, N, grad, &dx, &hoop, &P, &both[0], B, E);
        add_chi(d, size, T, N, grad, &dx, &P, &both[1], E);
    }
}

CLONED static void integrate_eddies(int d, int size, const Terms *terms, Batch *B, Eddies *E) {
    const Terms T = *terms;
    d == 2 ? integrate_eddies_in(2, size, &T, B, E) : integrate_eddies_in(3, size, &T, B, E);
}
