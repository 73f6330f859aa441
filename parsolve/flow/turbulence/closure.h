/* The functions of the negative Spalart-Allmaras model and their derivatives, in terms of chi = nu_tilde / nu. */
#pragma once

#include <math.h>

#define CB1 0.1355
#define CB2 0.622
#define SIGMA (2.0 / 3)
#define KAPPA2 (0.41 * 0.41)
#define CW1 (CB1 / KAPPA2 + (1 + CB2) / SIGMA)
#define CW2 0.3
#define CW3_SIXTH 64.0
#define CV1_CUBED (7.1 * 7.1 * 7.1)
#define CV2 0.7
#define CV3 0.9
#define CT3 1.2
#define CT4 0.5
#define CN1 16.0
#define LARGEST_R 10.0
#define TRIPPED 10.0 /* the chi above which ft2 is lost in rounding */

/* Both are over the molecular viscosity. A slope and a bend are the first and second derivatives by chi. */
typedef struct {
    double eddy, eddy_slope, eddy_bend; /* the eddy viscosity, chi fv1 */
    double spread, spread_slope;        /* the diffusivity of chi, (1 + chi fn) / sigma */
} Mixing;

typedef struct {
    double value, by_chi, by_vorticity;
} Growth;

static inline Mixing mixing_of(double chi) {
    const double cube = chi * chi * chi;
    if (chi < 0) {
        const double inverse = 1 / (CN1 - cube), fn = (CN1 + cube) * inverse;
        return (Mixing){0, 0, 0, (1 + chi * fn) / SIGMA, (fn + 6 * CN1 * cube * inverse * inverse) / SIGMA};
    }
    const double inverse = 1 / (cube + CV1_CUBED), fv1 = cube * inverse, rest = CV1_CUBED * inverse;
    const double bend = 3 * chi * chi * inverse * rest * (4 - 6 * fv1);
    return (Mixing){chi * fv1, fv1 * (1 + 3 * rest), bend, (1 + chi) / SIGMA, 1 / SIGMA};
}

/* The modified vorticity, S tilde, which is at least a tenth of the vorticity. `damping` is nu / d^2. */
static inline Growth modified_vorticity(double chi, const Mixing *m, double vorticity, double damping) {
    const double inverse = 1 / (1 + m->eddy), fv2 = 1 - chi * inverse;
    const double fv2_slope = (chi * m->eddy_slope * inverse - 1) * inverse;
    const double added = damping / KAPPA2 * chi * fv2, slope = damping / KAPPA2 * (fv2 + chi * fv2_slope);
    if (added >= -CV2 * vorticity) return (Growth){vorticity + added, slope, 1};
    const double below = 1 / ((CV3 - 2 * CV2) * vorticity - added);
    const double ratio = (CV2 * CV2 * vorticity + CV3 * added) * below, scale = vorticity * below;
    const double by_vorticity = 1 + ratio + scale * (CV2 * CV2 - ratio * (CV3 - 2 * CV2));
    return (Growth){vorticity * (1 + ratio), scale * (CV3 + ratio) * slope, by_vorticity};
}

/* Production less destruction. The vorticity must be above 0. */
static Growth growth_of(double chi, const Mixing *m, double vorticity, double damping) {
    if (chi < 0) {
        const double production = CB1 * (1 - CT3), sink = CW1 * damping * chi;
        return (Growth){(production * vorticity + sink) * chi, production * vorticity + 2 * sink, production * chi};
    }
    const Growth S = modified_vorticity(chi, m, vorticity, damping);
    const double inverse = 1 / S.value, unit = damping / KAPPA2 * inverse;
    const int capped = chi * unit > LARGEST_R;
    const double r = capped ? LARGEST_R : chi * unit, fifth = r * r * r * r * r;
    const double g = r + CW2 * r * (fifth - 1), cube = g * g * g, share = 1 / (cube * cube + CW3_SIXTH);
    const double root = pow((1 + CW3_SIXTH) * share, 1.0 / 6), fw = g * root;
    const double fw_by_r = capped ? 0 : root * CW3_SIXTH * share * (1 + CW2 * (6 * fifth - 1));
    const double ft2 = chi < TRIPPED ? CT3 * exp(-CT4 * chi * chi) : 0, ft2_slope = -2 * CT4 * chi * ft2;
    const double production = CB1 * (1 - ft2), destruction = CW1 * fw - CB1 / KAPPA2 * ft2, sink = damping * chi * chi;
    const double by_S = production * chi + CW1 * fw_by_r * r * inverse * sink;
    const double by_ft2 = CB1 * (sink / KAPPA2 - S.value * chi);
    const double direct = production * S.value - 2 * destruction * damping * chi - CW1 * fw_by_r * unit * sink;
    return (Growth){
        production * S.value * chi - destruction * sink,
        direct + by_S * S.by_chi + by_ft2 * ft2_slope,
        by_S * S.by_vorticity,
    };
}
