/* One bar for each comparison: how many times better than its baseline, on a scale of doublings. */
#include "result.h"

#include "die.h"
#include <math.h>

enum {
    WIDTH = 900,
    TOP = 64,
    ROW_HEIGHT = 26,
    BAR_HEIGHT = 16,
    AXIS_LEFT = 260,
    AXIS_RIGHT = 700,
    LEAST_DOUBLINGS = -3,
    MOST_DOUBLINGS = 8,
};

#define MET_COLOUR "#2a78b5"
#define MISSED_COLOUR "#d9730d"

static double position(double advantage) {
    const double doublings = fmin(fmax(log2(advantage), LEAST_DOUBLINGS), MOST_DOUBLINGS);
    return AXIS_LEFT + (doublings - LEAST_DOUBLINGS) * (AXIS_RIGHT - AXIS_LEFT) /
                           (MOST_DOUBLINGS - LEAST_DOUBLINGS);
}

static void draw_text(double x, int y, const char *anchor, const char *text) {
    printf("<text x=\"%.1f\" y=\"%d\" text-anchor=\"%s\">", x, y, anchor);
    for (; *text; text++) {
        if (strchr("<>&", *text))
            printf("&#%d;", *text);
        else
            putchar((unsigned char)*text < ' ' ? ' ' : *text);
    }
    puts("</text>");
}

static void draw_line(double x, int top, int bottom, const char *colour, int width) {
    printf("<path d=\"M%.1f %dV%d\" stroke=\"%s\" stroke-width=\"%d\"/>\n", x, top, bottom, colour,
           width);
}

static void draw_axis(int bottom) {
    draw_text(AXIS_LEFT, 22, "start",
              "Times better than the baseline. Black mark: the target. Orange: short of it.");
    for (int doublings = LEAST_DOUBLINGS; doublings <= MOST_DOUBLINGS; doublings++) {
        char label[16];
        const double x = position(exp2(doublings));
        snprintf(label, sizeof(label), "%s%d", doublings < 0 ? "1/" : "", 1 << abs(doublings));
        draw_line(x, TOP - 6, bottom, doublings ? "#e2e2e2" : "#666", 1);
        draw_text(x, TOP - 12, "middle", label);
    }
}

static void draw_row(const json_t *result, int top) {
    const json_t *figure = json_array_get(json_object_get(result, "figures"), 0);
    const bool more_is_better = json_object_get(figure, "at_least") != NULL;
    const double value = result_get(figure, "value");
    const double advantage = more_is_better ? value : 1 / value;
    const double target =
        more_is_better ? result_get(figure, "at_least") : 1 / result_get(figure, "at_most");
    const double origin = position(1), end = position(advantage);
    const int text_line = top + BAR_HEIGHT - 3;

    draw_text(AXIS_LEFT - 10, text_line, "end", result_get_text(result, "title"));
    printf("<rect x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>\n",
           fmin(origin, end), top, fmax(fabs(end - origin), 1), BAR_HEIGHT,
           json_is_true(json_object_get(figure, "met")) ? MET_COLOUR : MISSED_COLOUR);
    draw_line(position(target), top - 3, top + BAR_HEIGHT + 3, "#000", 2);

    char label[128];
    snprintf(label, sizeof(label), "%s \u00d7 %s", result_format(advantage).text,
             result_get_text(result, "baseline"));
    draw_text(AXIS_RIGHT + 14, text_line, "start", label);
}

void plot_print(const json_t *report) {
    const json_t *results = json_object_get(report, "cases"), *result;
    size_t index;
    int bottom = TOP;
    json_array_foreach (results, index, result)
        bottom += json_object_get(result, "sides") ? ROW_HEIGHT : 0;
    if (bottom == TOP)
        die("the report has no comparison to draw");

    printf("<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 %d %d\" "
           "font-family=\"sans-serif\" font-size=\"13\">\n"
           "<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n",
           WIDTH, bottom + 2 * ROW_HEIGHT);
    draw_axis(bottom);
    int top = TOP;
    json_array_foreach (results, index, result) {
        if (json_object_get(result, "sides")) {
            draw_row(result, top);
            top += ROW_HEIGHT;
        }
    }
    draw_text(AXIS_LEFT, bottom + ROW_HEIGHT, "start", result_get_text(report, "machine"));
    puts("</svg>");
}
