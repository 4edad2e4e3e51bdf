/* AIDL's grammar, by recursive descent. */
#include "aidl/language/lexer.h"
#include <string.h>

enum {
    MAX_NAME_LENGTH = 1000
};

typedef struct Parser {
    Lexer lexer;
    AidlSchema *schema;
    AidlFile *file;
    AidlDeclaration **last; /* where the file's next declaration goes */
} Parser;

/* What stands before a declaration or member, and is read before it is known which follows. */
typedef struct Preamble {
    const char *comment;
    AidlAnnotation *annotations;
    bool oneway;
} Preamble;

static bool accept(Parser *parser, const char *text) {
    return lexer_accept(&parser->lexer, text);
}

static void expect(Parser *parser, const char *text) {
    lexer_expect(&parser->lexer, text);
}

static AidlPlace here(const Parser *parser) {
    return parser->lexer.token.place;
}

static const char *parse_word(Parser *parser, const char *what) {
    if (parser->lexer.token.kind != TOKEN_WORD)
        lexer_fail_expected(&parser->lexer, what);
    return lexer_take(&parser->lexer).text;
}

static const char *join(Parser *parser, const char *outer, const char *name) {
    if (strlen(outer) + strlen(name) >= MAX_NAME_LENGTH)
        schema_fail(parser->schema, here(parser), "the name before this is too long");
    return *outer ? schema_format(parser->schema, "%s.%s", outer, name) : name;
}

static const char *parse_name(Parser *parser, const char *what) {
    const char *name = parse_word(parser, what);
    while (accept(parser, "."))
        name = join(parser, name, parse_word(parser, "a name"));
    return name;
}

static AidlExpression *parse_expression(Parser *parser, int lowest);

static AidlExpression *parse_operand(Parser *parser) {
    Lexer *lexer = &parser->lexer;
    AidlExpression *expression = SCHEMA_NEW(parser->schema, AidlExpression);
    expression->place = here(parser);
    schema_enter(parser->schema, expression->place);
    if (accept(parser, "(")) {
        expression = parse_expression(parser, 1);
        expect(parser, ")");
    } else if (accept(parser, "{")) {
        expression->form = EXPRESSION_ARRAY;
        for (AidlExpression **last = &expression->left; !lexer_sees(lexer, "}");) {
            *last = parse_expression(parser, 1);
            last = &(*last)->next;
            if (!accept(parser, ","))
                break;
        }
        expect(parser, "}");
    } else if (lexer->token.kind == TOKEN_SYMBOL && !lexer->token.text[1] &&
               strchr("+-!~", lexer->token.text[0])) {
        expression->form = EXPRESSION_OPERATOR;
        expression->text = lexer_take(lexer).text;
        expression->left = parse_operand(parser);
    } else if (lexer->token.kind == TOKEN_LITERAL) {
        expression->literal = lexer_take(lexer).literal;
    } else if (lexer_sees(lexer, "true") || lexer_sees(lexer, "false")) {
        expression->literal = (AidlValue){BM_KIND_BOOL, .integer = *lexer_take(lexer).text == 't'};
    } else {
        expression->form = EXPRESSION_NAME;
        expression->text = parse_name(parser, "a value");
    }
    schema_leave(parser->schema);
    return expression;
}

/* C's precedence. 0: the token is no binary operator. */
static int precedence(const Lexer *lexer) {
    static const char *const levels[][4] = {
        {"||"},
        {"&&"},
        {"|"},
        {"^"},
        {"&"},
        {"==", "!="},
        {"<", ">", "<=", ">="},
        {"<<", ">>"},
        {"+", "-"},
        {"*", "/", "%"},
    };
    for (size_t level = 0; level < ARRAY_SIZE(levels); level++)
        for (size_t i = 0; i < ARRAY_SIZE(levels[0]) && levels[level][i]; i++)
            if (lexer_sees(lexer, levels[level][i]))
                return (int)level + 1;
    return 0;
}

static AidlExpression *parse_expression(Parser *parser, int lowest) {
    AidlExpression *left = parse_operand(parser);
    for (int level; (level = precedence(&parser->lexer)) >= lowest;) {
        AidlExpression *both = SCHEMA_NEW(parser->schema, AidlExpression);
        *both = (AidlExpression){.place = here(parser), .form = EXPRESSION_OPERATOR, .left = left};
        both->text = lexer_take(&parser->lexer).text;
        both->right = parse_expression(parser, level + 1);
        left = both;
    }
    return left;
}

static AidlAnnotation *parse_annotations(Parser *parser, AidlAnnotation *earlier) {
    while (parser->lexer.token.kind == TOKEN_ANNOTATION) {
        AidlAnnotation *annotation = SCHEMA_NEW(parser->schema, AidlAnnotation);
        *annotation = (AidlAnnotation){.next = earlier, .place = here(parser)};
        annotation->name = lexer_take(&parser->lexer).text + 1;
        earlier = annotation;
        if (!accept(parser, "(") || accept(parser, ")"))
            continue;
        do {
            AidlExpression *value = parse_expression(parser, 1);
            if (value->form == EXPRESSION_NAME && accept(parser, "="))
                value = parse_expression(parser, 1);
            if (!annotation->value)
                annotation->value = value;
        } while (accept(parser, ","));
        expect(parser, ")");
    }
    rules_check_annotations(parser->schema, earlier);
    return earlier;
}

/* The annotations go to the outermost type. In T[2][3], the 2 is that of the outer array. */
static AidlType *parse_type(Parser *parser, AidlAnnotation *earlier) {
    AidlAnnotation *annotations = parse_annotations(parser, earlier);
    AidlType *base = SCHEMA_NEW(parser->schema, AidlType);
    const unsigned depth = parser->schema->depth;
    base->place = here(parser);
    schema_enter(parser->schema, base->place);
    base->name = parse_name(parser, "a type");
    if (accept(parser, "<")) {
        AidlType **last = &base->arguments;
        do {
            *last = parse_type(parser, NULL);
            last = &(*last)->next;
        } while (accept(parser, ","));
        if (lexer_sees(&parser->lexer, ">>"))
            parser->lexer.token.text = ">";
        else
            expect(parser, ">");
    }
    AidlType *type = base;
    for (AidlType **inner = &type; accept(parser, "["); inner = &(*inner)->element) {
        schema_enter(parser->schema, base->place);
        *inner = SCHEMA_NEW(parser->schema, AidlType);
        **inner = (AidlType){.place = base->place, .element = base};
        if (!lexer_sees(&parser->lexer, "]"))
            (*inner)->length = parse_expression(parser, 1);
        expect(parser, "]");
    }
    type->annotations = annotations;
    parser->schema->depth = depth;
    return type;
}

static AidlMember *parse_member_name(Parser *parser, AidlDeclaration *owner, AidlType *type) {
    AidlMember *member = SCHEMA_NEW(parser->schema, AidlMember);
    *member = (AidlMember){.owner = owner, .place = here(parser), .type = type};
    member->comment = parser->lexer.token.comment;
    member->name = parse_word(parser, "a name");
    return member;
}

static void parse_arguments(Parser *parser, AidlMember *method) {
    expect(parser, "(");
    if (accept(parser, ")"))
        return;
    AidlMember **last = &method->arguments;
    do {
        AidlAnnotation *annotations = parse_annotations(parser, NULL);
        const bm_direction direction = accept(parser, "in")      ? BM_IN
                                       : accept(parser, "out")   ? BM_OUT
                                       : accept(parser, "inout") ? BM_INOUT
                                                                 : 0;
        *last = parse_member_name(parser, method->owner, parse_type(parser, annotations));
        (*last)->direction = direction;
        last = &(*last)->next;
    } while (accept(parser, ","));
    if (!accept(parser, ")"))
        lexer_fail_expected(&parser->lexer, "\",\" or \")\"");
}

static Preamble parse_preamble(Parser *parser) {
    Preamble preamble = {.comment = parser->lexer.token.comment};
    preamble.annotations = parse_annotations(parser, NULL);
    preamble.oneway = accept(parser, "oneway");
    return preamble;
}

static AidlDeclaration *declare(Parser *parser, AidlDeclaration *parent, AidlForm form,
                                AidlPlace place, const char *name) {
    AidlDeclaration *declaration = SCHEMA_NEW(parser->schema, AidlDeclaration);
    *declaration = (AidlDeclaration){
        .file = parser->file,
        .parent = parent,
        .place = place,
        .form = form,
        .name = name,
        .full_name = join(parser, parent ? parent->full_name : parser->file->package, name),
    };
    schema_define_type(parser->schema, declaration);
    *parser->last = declaration;
    parser->last = &declaration->next;
    return declaration;
}

static bool parse_declaration(Parser *parser, AidlDeclaration *parent, Preamble preamble);

static void parse_members(Parser *parser, AidlDeclaration *owner) {
    const bool has_methods = owner->form == AIDL_INTERFACE;
    AidlMember **constants = &owner->constants;
    AidlMember **others = has_methods ? &owner->methods : &owner->fields;
    while (!accept(parser, "}")) {
        if (parser->lexer.token.kind == TOKEN_END)
            lexer_fail_expected(&parser->lexer, "\"}\"");
        const Preamble preamble = parse_preamble(parser);
        if (parse_declaration(parser, owner, preamble))
            continue;
        const bool is_constant = accept(parser, "const");
        AidlType *type = parse_type(parser, preamble.annotations);
        AidlMember *member = parse_member_name(parser, owner, type);
        member->comment = preamble.comment;
        if (has_methods && !is_constant) {
            member->annotations = type->annotations;
            member->oneway = preamble.oneway || owner->oneway;
            parse_arguments(parser, member);
        } else if (preamble.oneway) {
            schema_fail(parser->schema, member->place, "only methods and interfaces are oneway");
        }
        if (is_constant && !lexer_sees(&parser->lexer, "="))
            lexer_fail_expected(&parser->lexer, "\"=\"");
        if (accept(parser, "="))
            member->expression = parse_expression(parser, 1);
        expect(parser, ";");
        schema_define_member(parser->schema, is_constant ? "constant" : "member", member);
        AidlMember ***last = is_constant ? &constants : &others;
        **last = member;
        *last = &member->next;
    }
}

static void parse_enumerators(Parser *parser, AidlDeclaration *owner) {
    AidlMember **last = &owner->constants;
    do {
        *last = parse_member_name(parser, owner, NULL);
        schema_define_member(parser->schema, "constant", *last);
        if (accept(parser, "="))
            (*last)->expression = parse_expression(parser, 1);
        last = &(*last)->next;
    } while (accept(parser, ",") && !lexer_sees(&parser->lexer, "}"));
    if (!accept(parser, "}"))
        lexer_fail_expected(&parser->lexer, "\",\" or \"}\"");
}

static void declare_tag(Parser *parser, AidlDeclaration *owner) {
    if (!owner->fields)
        schema_fail(parser->schema, owner->place, "a union needs at least one field");
    owner->tag = declare(parser, owner, AIDL_ENUM, owner->place, "Tag");
    AidlMember **last = &owner->tag->constants;
    AIDL_FOR_EACH (field, owner->fields) {
        *last = SCHEMA_NEW(parser->schema, AidlMember);
        **last = (AidlMember){.owner = owner->tag, .place = field->place, .name = field->name};
        schema_define_member(parser->schema, "constant", *last);
        last = &(*last)->next;
    }
}

static void parse_parameters(Parser *parser, AidlDeclaration *owner) {
    AidlMember **last = &owner->parameters;
    do {
        *last = parse_member_name(parser, owner, NULL);
        schema_define_member(parser->schema, "parameter", *last);
        last = &(*last)->next;
    } while (accept(parser, ","));
    expect(parser, ">");
}

static void parse_unstructured(Parser *parser, AidlDeclaration *declaration) {
    declaration->form = AIDL_UNSTRUCTURED;
    while (accept(parser, "cpp_header") || accept(parser, "ndk_header") ||
           accept(parser, "rust_type"))
        parse_operand(parser);
    if (!accept(parser, ";"))
        lexer_fail_expected(&parser->lexer, "\"{\" or \";\"");
}

/* False: what follows is no declaration. */
static bool parse_declaration(Parser *parser, AidlDeclaration *parent, Preamble preamble) {
    static const char *const keywords[] = {"interface", "parcelable", "union", "enum"};
    AidlForm form = AIDL_INTERFACE;
    while (!accept(parser, keywords[form]))
        if (++form == ARRAY_SIZE(keywords))
            return false;
    const AidlPlace place = here(parser);
    schema_enter(parser->schema, place);
    AidlDeclaration *declaration =
        declare(parser, parent, form, place, parse_name(parser, "a name"));
    declaration->comment = preamble.comment;
    declaration->annotations = preamble.annotations;
    declaration->oneway = preamble.oneway;
    if (preamble.oneway && form != AIDL_INTERFACE)
        schema_fail(parser->schema, place, "only methods and interfaces are oneway");
    if ((form == AIDL_PARCELABLE || form == AIDL_UNION) && accept(parser, "<"))
        parse_parameters(parser, declaration);

    if (form == AIDL_PARCELABLE && !lexer_sees(&parser->lexer, "{")) {
        parse_unstructured(parser, declaration);
    } else {
        if (strchr(declaration->name, '.'))
            schema_fail(parser->schema, place, "a type's own name cannot have a dot in it");
        expect(parser, "{");
        (form == AIDL_ENUM ? parse_enumerators : parse_members)(parser, declaration);
    }
    if (form == AIDL_UNION)
        declare_tag(parser, declaration);
    schema_leave(parser->schema);
    return true;
}

/* Among several files, one that has no package starts with `package;`. */
static AidlFile *parse_file(Parser *parser, bool several) {
    AidlSchema *schema = parser->schema;
    AidlFile *file = SCHEMA_NEW(schema, AidlFile);
    *file = (AidlFile){.path = here(parser).path, .package = ""};
    file->index = schema->last_file ? schema->last_file->index + 1 : 0;
    *(schema->last_file ? &schema->last_file->next : &schema->files) = file;
    schema->last_file = parser->file = file;
    parser->last = &file->declarations;

    if (accept(parser, "package") && !(several && accept(parser, ";"))) {
        file->package = parse_name(parser, "the package's name");
        expect(parser, ";");
    }
    for (AidlMember **last = &file->imports; accept(parser, "import"); last = &(*last)->next) {
        *last = SCHEMA_NEW(schema, AidlMember);
        (*last)->place = here(parser);
        (*last)->name = parse_name(parser, "a type's full name");
        expect(parser, ";");
    }
    do {
        if (!parse_declaration(parser, NULL, parse_preamble(parser)))
            lexer_fail_expected(&parser->lexer, "interface, parcelable, union or enum");
    } while (parser->lexer.token.kind != TOKEN_END &&
             !(several && lexer_sees(&parser->lexer, "package")));
    return file;
}

AidlFile *parse_text(AidlSchema *schema, const char *path, const char *text, size_t size,
                     bool several) {
    Parser parser = {.schema = schema};
    lexer_init(&parser.lexer, schema, path, text, size);
    AidlFile *first = parse_file(&parser, several);
    while (parser.lexer.token.kind != TOKEN_END)
        parse_file(&parser, several);
    return first;
}
