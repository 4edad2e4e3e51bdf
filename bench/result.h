/* The results as JSON, which docs/performance.md describes, and as text and a plot made from it. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* JSON's null for what could not be measured. */
json_t *result_number(double value);
/* NAN if it is absent or null. */
double result_get(const json_t *object, const char *key);
const char *result_get_text(const json_t *object, const char *key);

/* Adds a figure, which then may be given a target. */
json_t *result_add(json_t *result, const char *name, double value, const char *unit);
void figure_at_least(json_t *figure, double target);
void figure_at_most(json_t *figure, double target);

/* Three digits or more, never with an exponent; "-" for NAN. */
typedef struct NumberText {
    char text[32];
} NumberText;
NumberText result_format(double value);

void result_print(const json_t *result);
/* Draws the comparisons of a whole report, as SVG. */
void plot_print(const json_t *report);
