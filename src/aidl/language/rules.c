/* Resolves the members of a declaration, and holds them to the rules of the language. */
#include "aidl/language/internal.h"
#include <string.h>

enum {
    /* A method's code is its id plus one. Android keeps the last hundred for itself. */
    MAX_METHOD_ID = BM_LAST_CODE - 101
};

void rules_check_annotations(AidlSchema *schema, const AidlAnnotation *annotations) {
    static const char known[] =
        " nullable utf8InCpp Backing Descriptor FixedSize SensitiveData VintfStability"
        " EnforcePermission PermissionManuallyEnforced RequiresNoPermission PropagateAllowBlocking"
        " SuppressWarnings UnsupportedAppUsage JavaDefault JavaDelegator JavaDerive"
        " JavaOnlyImmutable JavaOnlyStableParcelable JavaPassthrough JavaSuppressLint"
        " NdkOnlyStableParcelable RustDerive RustOnlyStableParcelable ";
    AIDL_FOR_EACH (annotation, annotations)
        if (!strstr(known, schema_format(schema, " %s ", annotation->name)))
            schema_fail(schema, annotation->place, "there is no annotation @%s", annotation->name);
}

static bm_kind resolve_member_type(AidlSchema *schema, AidlMember *member) {
    const AidlPlace place = member->type->place;
    member->type = types_resolve(schema, member->owner, member->type);
    if (!member->type)
        schema_fail(schema, place, "only a method can be void");
    return member->type->table.kind;
}

/* A nested type is as stable as the one around it. */
static bool is_vintf(const AidlDeclaration *declaration) {
    return declaration && (aidl_annotation(declaration->annotations, "VintfStability") ||
                           is_vintf(declaration->parent));
}

static bool has_fixed_size(const AidlType *type) {
    if (type->table.kind == BM_KIND_FIXED_ARRAY)
        return has_fixed_size(type->element);
    return type->table.kind <= BM_KIND_DOUBLE ||
           (type->declaration && aidl_annotation(type->declaration->annotations, "FixedSize"));
}

static void resolve_field(AidlSchema *schema, AidlMember *field) {
    const AidlDeclaration *owner = field->owner;
    if (resolve_member_type(schema, field) == BM_KIND_HOLDER) {
        if (owner->form == AIDL_UNION)
            schema_fail(schema, field->type->place, "a union cannot have a ParcelableHolder");
        field->type->table.flags = owner->table.flags & BM_VINTF;
    }
    if (aidl_annotation(owner->annotations, "FixedSize") && !has_fixed_size(field->type))
        schema_fail(schema, field->type->place, "%s has no fixed size, but %s is @FixedSize",
                    field->type->spelling, owner->name);
    if (field->expression)
        constant_resolve(schema, field);
}

static void resolve_argument(AidlSchema *schema, const AidlMember *method, AidlMember *argument) {
    const bm_kind kind = resolve_member_type(schema, argument);
    const AidlType *type = argument->type;
    const AidlDeclaration *declaration = (type->element ? type->element : type)->declaration;
    const bool immutable = kind != BM_KIND_ARRAY && declaration &&
                           aidl_annotation(declaration->annotations, "JavaOnlyImmutable");
    const bool can_return = kind >= BM_KIND_ARRAY || kind == BM_KIND_PARCEL_FD;
    schema_define_member(schema, schema_format(schema, "%s()", method->name), argument);
    if (kind == BM_KIND_HOLDER)
        schema_fail(schema, type->place, "only a parcelable's field can be a ParcelableHolder");
    if (!argument->direction && can_return && !immutable)
        schema_fail(schema, type->place, "say whether %s is in, out or inout", argument->name);
    if (!argument->direction)
        argument->direction = BM_IN;
    if (argument->direction != BM_IN && method->oneway)
        schema_fail(schema, type->place, "a oneway method has only in arguments");
    if (argument->direction != BM_IN && !can_return)
        schema_fail(schema, type->place, "an argument of the type %s can only be in",
                    type->spelling);
    if (argument->direction == BM_OUT && kind == BM_KIND_PARCEL_FD)
        schema_fail(schema, type->place, "a ParcelFileDescriptor can only be in or inout");
    if (argument->direction == BM_OUT && kind == BM_KIND_ARRAY && !type->is_list)
        argument->direction = BM_OUT_ARRAY;
}

static void resolve_method(AidlSchema *schema, AidlMember *method) {
    method->type = types_resolve(schema, method->owner, method->type);
    if (method->type && method->oneway)
        schema_fail(schema, method->type->place, "a oneway method returns void");
    if (method->type && method->type->table.kind == BM_KIND_HOLDER)
        schema_fail(schema, method->type->place,
                    "only a parcelable's field can be a ParcelableHolder");
    AIDL_FOR_EACH (argument, method->arguments)
        resolve_argument(schema, method, argument);
    method->table.name = method->name;
    method->table.flags =
        (method->oneway ? BM_ONEWAY : 0) |
        (aidl_annotation(method->owner->annotations, "SensitiveData") ? BM_CLEAR_BUFFERS : 0);
}

static void assign_code(AidlSchema *schema, AidlMember *method, uint32_t position) {
    AidlDeclaration *interface = method->owner;
    if (!method->expression != !interface->methods->expression)
        schema_fail(schema, method->place, "either all methods have an id, or none");
    method->table.code = BM_FIRST_CODE + position;
    if (!method->expression)
        return;
    const AidlValue id = constant_evaluate(schema, interface, method->expression);
    if (id.kind > BM_KIND_LONG || id.integer < 0 || id.integer > MAX_METHOD_ID)
        schema_fail(schema, method->expression->place, "a method's id is from 0 to %d",
                    MAX_METHOD_ID);
    method->table.code = BM_FIRST_CODE + (uint32_t)id.integer;
    for (const AidlMember *other = interface->methods; other != method; other = other->next)
        if (other->table.code == method->table.code)
            schema_fail(schema, method->expression->place, "%s has this id already", other->name);
}

static AidlMember *implicit_method(AidlSchema *schema, AidlDeclaration *interface, const char *type,
                                   const char *name, uint32_t code) {
    const AidlMember *rival = schema_member(schema, "member", interface, name);
    if (rival)
        schema_fail(schema, rival->place, "every interface has %s already", name);
    AidlMember *method = SCHEMA_NEW(schema, AidlMember);
    *method = (AidlMember){.owner = interface, .place = interface->place, .name = name};
    method->implicit = true;
    method->type = SCHEMA_NEW(schema, AidlType);
    method->type->name = type;
    method->table.code = code;
    resolve_method(schema, method);
    return method;
}

static void resolve_interface(AidlSchema *schema, AidlDeclaration *interface) {
    const AidlAnnotation *descriptor = aidl_annotation(interface->annotations, "Descriptor");
    interface->descriptor =
        descriptor ? constant_of_annotation(schema, interface, descriptor) : interface->full_name;
    AidlMember **last = &interface->methods;
    for (uint32_t position = 0; *last; last = &(*last)->next) {
        resolve_method(schema, *last);
        assign_code(schema, *last, position++);
    }
    *last =
        implicit_method(schema, interface, "int", "getInterfaceVersion", BM_CODE_INTERFACE_VERSION);
    (*last)->next =
        implicit_method(schema, interface, "String", "getInterfaceHash", BM_CODE_INTERFACE_HASH);
}

/* One that is ignored here would leave its author with a wrong idea of the bytes. */
static void check_placement(AidlSchema *schema, const AidlDeclaration *declaration) {
    AIDL_FOR_EACH (annotation, declaration->annotations) {
        const char *name = annotation->name;
        if (strcmp(name, "nullable") == 0 ||
            (strcmp(name, "Backing") == 0 && declaration->form != AIDL_ENUM) ||
            (strcmp(name, "Descriptor") == 0 && declaration->form != AIDL_INTERFACE))
            schema_fail(schema, annotation->place, "@%s does not apply to this %s", name,
                        aidl_form_name(declaration->form));
    }
}

void rules_resolve(AidlSchema *schema, AidlDeclaration *declaration) {
    check_placement(schema, declaration);
    if (is_vintf(declaration))
        declaration->table.flags |= BM_VINTF;
    if (declaration->form == AIDL_ENUM)
        types_resolve_backing(schema, declaration);
    if (declaration->form == AIDL_UNSTRUCTURED)
        declaration->obstacle = (AidlObstacle){
            declaration->place,
            schema_format(schema,
                          "%s is an unstructured parcelable, whose format only code in another "
                          "language knows",
                          declaration->full_name),
        };
    AIDL_FOR_EACH (constant, declaration->constants) {
        if (constant->type && (resolve_member_type(schema, constant) > BM_KIND_STRING ||
                               constant->type->obstacle.reason))
            schema_fail(schema, constant->type->place, "a constant cannot be of the type %s",
                        constant->type->spelling);
        constant_resolve(schema, constant);
    }
    AIDL_FOR_EACH (field, declaration->fields)
        resolve_field(schema, field);
    if (declaration->form == AIDL_INTERFACE)
        resolve_interface(schema, declaration);
}
