/* What things are called in C. A name that C or the generated code has taken gains an underscore.
 */
#include "aidl/compiler/generator.h"
#include <search.h>
#include <string.h>

/* Keywords of C and C++, and macros of the C library that a program is likely to include. */
static const char reserved[] =
    " alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await"
    " co_return co_yield compl concept const const_cast consteval constexpr constinit continue"
    " decltype default delete do double dynamic_cast else enum explicit export extern false float"
    " for friend goto if inline int long mutable namespace new noexcept not not_eq nullptr operator"
    " or or_eq private protected public register reinterpret_cast requires restrict return short"
    " signed sizeof static static_assert static_cast struct switch template this thread_local throw"
    " true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void"
    " volatile while xor xor_eq"
    " assert complex errno i386 imaginary linux main noreturn offsetof std stderr stdin stdout unix"
    " BIG_ENDIAN BUFSIZ BYTE_ORDER FD_SETSIZE FILE INFINITY LITTLE_ENDIAN NAN NFDBITS NULL"
    " PDP_ENDIAN SEEK_CUR SEEK_END SEEK_SET ";

/* What the generated code adds to a type's name, for each form of type. */
static const char *const suffixes[] = {
    [AIDL_INTERFACE] = " DESCRIPTOR HASH VERSION handlers interface new ",
    [AIDL_PARCELABLE] = " array copy init nullable_array read type write ",
    [AIDL_UNION] = " array copy init nullable_array read type write ",
    [AIDL_ENUM] = " array ",
    [AIDL_UNSTRUCTURED] = " ",
};

/* Underscores at the end do not count, so that `new` and `new_` stay different. */
static const char *stem_of(Generator *generator, const char *name) {
    size_t length = strlen(name);
    while (length > 1 && name[length - 1] == '_')
        length--;
    return c_text(generator, "%.*s", (int)length, name);
}

static bool is_listed(Generator *generator, const char *list, const char *name) {
    return strstr(list, c_text(generator, " %s ", stem_of(generator, name)));
}

static bool ends_with(const char *name, const char *end) {
    return strlen(name) > strlen(end) && strcmp(name + strlen(name) - strlen(end), end) == 0;
}

static bool is_errno(const char *name) {
    for (int error = 1; error <= EHWPOISON; error++)
        if (strerrorname_np(error) && strcmp(strerrorname_np(error), name) == 0)
            return true;
    return strstr(" EDEADLOCK ENOTSUP EOF EWOULDBLOCK ", name) && strlen(name) > 2;
}

static bool is_limit(const char *name) {
    static const char *const starts[] = {"INT", "UINT", "SIZE_", "PTRDIFF_", "WCHAR_", "WINT_"};
    for (size_t i = 0; i < ARRAY_SIZE(starts); i++)
        if (strncmp(name, starts[i], strlen(starts[i])) == 0)
            return ends_with(name, "_MAX") || ends_with(name, "_MIN") || ends_with(name, "_WIDTH");
    return false;
}

static bool is_reserved(Generator *generator, const char *name) {
    const char *stem = stem_of(generator, name);
    return is_listed(generator, reserved, name) || ends_with(stem, "_t") ||
           strncasecmp(stem, "bm_", 3) == 0 || (stem[0] == 'E' && is_errno(stem)) ||
           is_limit(stem) || (stem[0] == '_' && stem[1] >= 'A' && stem[1] <= '_');
}

static const char *escape(Generator *generator, const char *name, bool taken) {
    return taken || is_reserved(generator, name) ? c_text(generator, "%s_", name) : name;
}

static const char *flatten(Generator *generator, const char *full_name) {
    char *name = c_keep(generator, strdup(full_name));
    for (char *dot = name; (dot = strchr(dot, '.'));)
        *dot = '_';
    return name;
}

const char *c_file_name(Generator *generator, const AidlFile *file) {
    return flatten(generator, file->declarations->full_name);
}

const char *c_type_name(Generator *generator, const AidlDeclaration *declaration) {
    const AidlDeclaration *parent = declaration->parent;
    return escape(generator, flatten(generator, declaration->full_name),
                  parent && is_listed(generator, suffixes[parent->form], declaration->name));
}

const char *c_global_name(Generator *generator, const AidlMember *member) {
    const AidlDeclaration *owner = member->owner;
    return escape(generator,
                  c_text(generator, "%s_%s", c_type_name(generator, owner), member->name),
                  is_listed(generator, suffixes[owner->form], member->name));
}

/* A type outside any package has a name so short that a field or parameter could hide it. */
static bool hides_type(Generator *generator, const AidlMember *member) {
    const char *stem = stem_of(generator, member->name);
    AIDL_FOR_EACH (use, member->owner->file->uses)
        AIDL_FOR_EACH (declaration, use->file->declarations)
            if (strcmp(declaration->full_name, stem) == 0)
                return true;
    return false;
}

const char *c_local_name(Generator *generator, const AidlMember *member) {
    const char *taken = member->direction    ? " call object reply result "
                        : member->owner->tag ? " tag "
                                             : "";
    return escape(generator, member->name,
                  is_listed(generator, taken, member->name) || hides_type(generator, member));
}

typedef struct Claim {
    const char *name;
    AidlPlace place;
} Claim;

typedef struct Claims {
    Generator *generator;
    void *tree;
    const char *error;
} Claims;

static int compare_claims(const void *a, const void *b) {
    return strcmp(((const Claim *)a)->name, ((const Claim *)b)->name);
}

static void claim(Claims *claims, const char *name, AidlPlace place) {
    Claim *mine = c_keep(claims->generator, malloc(sizeof *mine));
    *mine = (Claim){name, place};
    Claim **first = tsearch(mine, &claims->tree, compare_claims);
    if (first && *first != mine && !claims->error)
        claims->error =
            c_text(claims->generator, "%s:%u:%u: in C this is %s, and so is what is at %s:%u:%u",
                   place.path, place.line, place.column, name, (*first)->place.path,
                   (*first)->place.line, (*first)->place.column);
}

static void claim_declaration(Claims *claims, const AidlDeclaration *declaration) {
    Generator *generator = claims->generator;
    const char *name = c_type_name(generator, declaration);
    claim(claims, name, declaration->place);
    char *rest = c_keep(generator, strdup(suffixes[declaration->form]));
    for (const char *suffix; (suffix = strtok_r(rest, " ", &rest));)
        claim(claims, c_text(generator, "%s_%s", name, suffix), declaration->place);
    AIDL_FOR_EACH (constant, declaration->constants)
        claim(claims, c_global_name(generator, constant), constant->place);
    AIDL_FOR_EACH (method, declaration->methods)
        claim(claims, c_global_name(generator, method), method->place);
}

static void keep_claim(UNUSED void *kept) {
}

const char *c_find_clash(Generator *generator, const AidlFile *file) {
    Claims claims = {.generator = generator};
    for (const AidlFile **next = c_keep(generator, aidl_needed_files(file)); *next; next++)
        AIDL_FOR_EACH (declaration, (*next)->declarations)
            claim_declaration(&claims, declaration);
    tdestroy(claims.tree, keep_claim);
    return claims.error;
}
