/* The functions that the installed library exports. */
#include "checked.h"

disfom_status disfom_prox_l1(size_t n, const double *v, double penalty, double *x)
{
    return disfom_solve_plain(DISFOM_FLOAT64, DISFOM_L1, n, v, penalty, x);
}

disfom_status disfom_prox_l1_float(size_t n, const float *v, double penalty, float *x)
{
    return disfom_solve_plain(DISFOM_FLOAT32, DISFOM_L1, n, v, penalty, x);
}

disfom_status disfom_prox_l1_squared(size_t n, const double *v, double rho, double *x)
{
    return disfom_solve_plain(DISFOM_FLOAT64, DISFOM_L1_SQUARED, n, v, rho, x);
}

disfom_status disfom_prox_l1_squared_float(size_t n, const float *v, double rho, float *x)
{
    return disfom_solve_plain(DISFOM_FLOAT32, DISFOM_L1_SQUARED, n, v, rho, x);
}

disfom_status disfom_prox_l1_ball(size_t n, const double *v, double radius, double *x)
{
    return disfom_solve_plain(DISFOM_FLOAT64, DISFOM_L1_BALL, n, v, radius, x);
}

disfom_status disfom_prox_l1_ball_float(size_t n, const float *v, double radius, float *x)
{
    return disfom_solve_plain(DISFOM_FLOAT32, DISFOM_L1_BALL, n, v, radius, x);
}

disfom_status disfom_prox_simplex(size_t n, const double *v, double total, double *x)
{
    return disfom_solve_plain(DISFOM_FLOAT64, DISFOM_NONE, n, v, total, x);
}

disfom_status disfom_prox_simplex_float(size_t n, const float *v, double total, float *x)
{
    return disfom_solve_plain(DISFOM_FLOAT32, DISFOM_NONE, n, v, total, x);
}

disfom_status disfom_prox_l1_step(size_t n, double *x, const double *gradient, double stepsize,
                                  disfom_penalty penalty, double parameter)
{
    return disfom_step_in_place(DISFOM_FLOAT64, n, x, gradient, stepsize, penalty, parameter);
}

disfom_status disfom_prox_l1_step_float(size_t n, float *x, const float *gradient, double stepsize,
                                        disfom_penalty penalty, double parameter)
{
    return disfom_step_in_place(DISFOM_FLOAT32, n, x, gradient, stepsize, penalty, parameter);
}

disfom_status disfom_prox_solve(const disfom_prox_problem *problem, disfom_prox_answer *answer)
{
    return disfom_solve_checked(problem, answer);
}

const char *disfom_prox_message(int status) { return disfom_describe(status); }
