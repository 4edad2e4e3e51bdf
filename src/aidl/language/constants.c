/* Constant expressions. As in Android, they compute in int or long, and must not overflow. */
#include "aidl/language/internal.h"
#include <inttypes.h>
#include <math.h>
#include <string.h>

static bool is_integer(bm_kind kind) {
    return kind <= BM_KIND_LONG && kind != BM_KIND_CHAR;
}

static bool fits(bm_kind kind, int64_t number) {
    return kind == BM_KIND_BYTE  ? number == (int8_t)number
           : kind == BM_KIND_INT ? number == (int32_t)number
                                 : true;
}

static const char *kind_name(bm_kind kind) {
    return kind == BM_KIND_BOOL     ? "a boolean"
           : kind == BM_KIND_CHAR   ? "a char"
           : kind <= BM_KIND_LONG   ? "an integer"
           : kind == BM_KIND_DOUBLE ? "a floating-point number"
           : kind == BM_KIND_STRING ? "a string"
                                    : "an array";
}

static AidlValue boolean(bool value) {
    return (AidlValue){BM_KIND_BOOL, .integer = value};
}

static AidlValue apply_unary(AidlSchema *schema, const AidlExpression *expression,
                             AidlValue value) {
    const char symbol = expression->text[0];
    if (value.kind == BM_KIND_DOUBLE && (symbol == '+' || symbol == '-'))
        return (AidlValue){BM_KIND_DOUBLE, .real = symbol == '-' ? -value.real : value.real};
    if (!is_integer(value.kind) || (symbol == '~' && value.kind == BM_KIND_BOOL))
        schema_fail(schema, expression->place, "%c does not apply to %s", symbol,
                    kind_name(value.kind));
    if (symbol == '!')
        return boolean(!value.integer);
    AidlValue result = {MAX(value.kind, BM_KIND_INT), .integer = value.integer};
    if (symbol == '~')
        result.integer = ~value.integer;
    if (symbol == '-' && (__builtin_sub_overflow(0, value.integer, &result.integer) ||
                          !fits(result.kind, result.integer)))
        schema_fail(schema, expression->place, "this overflows");
    return result;
}

/* A negative count shifts the other way, and a bit may move into the sign but not past it. */
static bool shift(bm_kind kind, int64_t number, int64_t count, bool left, int64_t *result) {
    const int64_t width = kind == BM_KIND_LONG ? 64 : 32;
    if (number < 0 || count <= -width || count >= width)
        return false;
    if (left == (count < 0)) {
        *result = number >> llabs(count);
        return true;
    }
    const uint64_t bits = (uint64_t)number << llabs(count);
    *result = kind == BM_KIND_LONG ? (int64_t)bits : (int32_t)bits;
    return (kind == BM_KIND_LONG ? bits : (uint32_t)bits) >> llabs(count) == (uint64_t)number;
}

static bool compute(const char *symbol, bm_kind kind, int64_t a, int64_t b, int64_t *result) {
    switch (symbol[0]) {
    case '+':
        return !__builtin_add_overflow(a, b, result);
    case '-':
        return !__builtin_sub_overflow(a, b, result);
    case '*':
        return !__builtin_mul_overflow(a, b, result);
    case '/':
    case '%':
        if (b == 0 || (a == INT64_MIN && b == -1))
            return false;
        *result = symbol[0] == '/' ? a / b : a % b;
        return true;
    case '<':
    case '>':
        return shift(kind, a, b, symbol[0] == '<', result);
    default:
        *result = symbol[0] == '&' ? a & b : symbol[0] == '|' ? a | b : a ^ b;
        return true;
    }
}

static AidlValue apply_binary(AidlSchema *schema, const AidlExpression *expression, AidlValue left,
                              AidlValue right) {
    const char *symbol = expression->text;
    if (left.kind == BM_KIND_STRING && right.kind == BM_KIND_STRING && symbol[0] == '+')
        return (AidlValue){BM_KIND_STRING,
                           .text = schema_format(schema, "%s%s", left.text, right.text)};
    if (!is_integer(left.kind) || !is_integer(right.kind))
        schema_fail(schema, expression->place, "%s does not apply to %s and %s", symbol,
                    kind_name(left.kind), kind_name(right.kind));
    const int64_t a = left.integer;
    const int64_t b = right.integer;
    const struct {
        const char *symbol;
        bool holds;
    } tests[] = {{"||", a || b}, {"&&", a && b}, {"==", a == b}, {"!=", a != b},
                 {"<", a < b},   {">", a > b},   {"<=", a <= b}, {">=", a >= b}};
    for (size_t i = 0; i < ARRAY_SIZE(tests); i++)
        if (strcmp(symbol, tests[i].symbol) == 0)
            return boolean(tests[i].holds);

    AidlValue result = {.kind =
                            left.kind == BM_KIND_LONG ? left.kind : MAX(right.kind, BM_KIND_INT)};
    if (!compute(symbol, result.kind, a, b, &result.integer) || !fits(result.kind, result.integer))
        schema_fail(schema, expression->place, "%" PRId64 " %s %" PRId64 " %s", a, symbol, b,
                    b == 0 && strchr("/%", symbol[0]) ? "divides by zero"
                    : result.kind == BM_KIND_LONG     ? "overflows a long"
                                                      : "overflows an int");
    return result;
}

static void store(AidlSchema *schema, AidlMember *member, AidlValue value) {
    AidlValue *copy = SCHEMA_NEW(schema, AidlValue);
    *copy = value;
    member->value = copy;
}

static void evaluate_member(AidlSchema *schema, AidlMember *member);

/* An enumerator without a value is one more than the one before it. */
static void count_enumerators(AidlSchema *schema, AidlMember *wanted) {
    AidlMember *start = wanted->owner->constants;
    for (AidlMember *member = start; member != wanted; member = member->next)
        if (member->expression || member->value)
            start = member;
    if (start->expression)
        evaluate_member(schema, start);
    else if (!start->value)
        store(schema, start, (AidlValue){.kind = BM_KIND_INT});
    for (AidlMember *member = start; member->next && !member->next->expression;
         member = member->next) {
        if (!is_integer(member->value->kind) || member->value->integer == INT64_MAX)
            schema_fail(schema, member->next->place, "no integer follows the value before this");
        const int64_t next = member->value->integer + 1;
        const bool wide = member->value->kind == BM_KIND_LONG || !fits(BM_KIND_INT, next);
        store(schema, member->next,
              (AidlValue){wide ? BM_KIND_LONG : BM_KIND_INT, .integer = next});
    }
}

static void evaluate_member(AidlSchema *schema, AidlMember *member) {
    if (member->value)
        return;
    if (member->evaluating)
        schema_fail(schema, member->place, "the value of %s depends on itself", member->name);
    member->evaluating = true;
    if (member->expression)
        store(schema, member, constant_evaluate(schema, member->owner, member->expression));
    else
        count_enumerators(schema, member);
}

static AidlValue evaluate_name(AidlSchema *schema, AidlDeclaration *scope,
                               const AidlExpression *expression) {
    const char *name = expression->text;
    const char *dot = strrchr(name, '.');
    AidlMember *member = NULL;
    if (dot) {
        const AidlDeclaration *owner =
            types_find(schema, scope, schema_format(schema, "%.*s", (int)(dot - name), name));
        member = owner ? schema_member(schema, "constant", owner, dot + 1) : NULL;
    }
    for (; !dot && !member && scope; scope = scope->parent)
        member = schema_member(schema, "constant", scope, name);
    if (!member)
        schema_fail(schema, expression->place, "there is no constant \"%s\"", name);
    evaluate_member(schema, member);
    AidlValue value = *member->value;
    if (member->owner->form == AIDL_ENUM)
        value.enumerator = member;
    return value;
}

static AidlValue evaluate_array(AidlSchema *schema, AidlDeclaration *scope,
                                const AidlExpression *expression) {
    AidlValue array = {.kind = BM_KIND_ARRAY};
    AIDL_FOR_EACH (item, expression->left)
        array.integer++;
    AidlValue *next = array.items = schema_allocate(schema, (size_t)array.integer * sizeof array);
    AIDL_FOR_EACH (item, expression->left) {
        *next = constant_evaluate(schema, scope, item);
        if (item->form == EXPRESSION_NAME && next->kind == BM_KIND_ARRAY)
            schema_fail(schema, item->place, "a constant cannot be an array");
        next++;
    }
    return array;
}

AidlValue constant_evaluate(AidlSchema *schema, AidlDeclaration *scope,
                            const AidlExpression *expression) {
    AidlValue value = expression->literal;
    schema_enter(schema, expression->place);
    if (expression->form == EXPRESSION_NAME) {
        value = evaluate_name(schema, scope, expression);
    } else if (expression->form == EXPRESSION_ARRAY) {
        value = evaluate_array(schema, scope, expression);
    } else if (expression->form == EXPRESSION_OPERATOR) {
        value = constant_evaluate(schema, scope, expression->left);
        value = expression->right
                    ? apply_binary(schema, expression, value,
                                   constant_evaluate(schema, scope, expression->right))
                    : apply_unary(schema, expression, value);
    }
    schema_leave(schema);
    return value;
}

static void check_range(AidlSchema *schema, AidlPlace place, bm_kind kind, int64_t number) {
    if (!fits(kind, number))
        schema_fail(schema, place, "%" PRId64 " does not fit %s", number,
                    kind == BM_KIND_BYTE ? "a byte (for 128 to 255, add the suffix u8)" : "an int");
}

static bool matches(AidlSchema *schema, AidlPlace place, const AidlType *type,
                    const AidlValue *value) {
    const bm_kind kind = type->table.kind;
    if (type->declaration)
        return value->enumerator && value->enumerator->owner == type->declaration;
    if (kind == BM_KIND_POINTER)
        return matches(schema, place, type->element, value);
    if (kind == BM_KIND_ARRAY || kind == BM_KIND_FIXED_ARRAY) {
        if (value->kind != BM_KIND_ARRAY)
            return false;
        if (kind == BM_KIND_FIXED_ARRAY && (size_t)value->integer != type->table.count)
            schema_fail(schema, place, "expected %zu items, not %" PRId64, type->table.count,
                        value->integer);
        for (int64_t i = 0; i < value->integer; i++)
            if (!matches(schema, place, type->element, &value->items[i]))
                return false;
        return true;
    }
    if (kind == BM_KIND_FLOAT || kind == BM_KIND_DOUBLE)
        return value->kind == BM_KIND_DOUBLE &&
               (kind == BM_KIND_DOUBLE || isfinite((float)value->real));
    if (!is_integer(kind) || !is_integer(value->kind))
        return kind == value->kind;
    check_range(schema, place, kind, value->integer);
    return true;
}

void constant_resolve(AidlSchema *schema, AidlMember *member) {
    const AidlPlace place = member->expression ? member->expression->place : member->place;
    evaluate_member(schema, member);
    if (member->type && !matches(schema, place, member->type, member->value))
        schema_fail(schema, place, "this is %s, and not a value of the type %s",
                    kind_name(member->value->kind), member->type->spelling);
    if (member->type)
        return;
    if (!is_integer(member->value->kind))
        schema_fail(schema, place, "an enumerator's value is an integer");
    check_range(schema, place, member->owner->table.kind, member->value->integer);
}

const char *constant_of_annotation(AidlSchema *schema, AidlDeclaration *scope,
                                   const AidlAnnotation *annotation) {
    const char *text =
        annotation->value ? constant_evaluate(schema, scope, annotation->value).text : NULL;
    if (!text)
        schema_fail(schema, annotation->place, "@%s needs a string", annotation->name);
    return text;
}
