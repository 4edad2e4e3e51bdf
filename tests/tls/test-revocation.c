/*
 * Revocation over generated chains and lists. What is expected comes from a model of plain numbers
 * that knows nothing of X.509: see model_revokes.
 */
#include "lib/testing.h"
#include "tls/authority.h"
#include "tls/trust.h"
#include <errno.h>
#include <stdio.h>

/* An issuer is a name and a key. */
typedef enum Issuer {
    ROOT,
    OTHER_ROOT,
    MIDDLE,
    NAMESAKE, /* has MIDDLE's name and another key */
    LOWER,
    N_ISSUERS,
    NODE = N_ISSUERS,
} Issuer;

typedef struct Model {
    Issuer subject;
    Issuer issuer;
    long serial; /* these recur among issuers on purpose */
} Model;

static const char *const names[] = {"root", "other root", "middle", "middle", "lower", "node"};
/* The first N_ISSUERS are in the order of Issuer. */
static const Model models[] = {
    {ROOT, ROOT, 1},    {OTHER_ROOT, OTHER_ROOT, 1}, {MIDDLE, ROOT, 2}, {NAMESAKE, ROOT, 3},
    {LOWER, MIDDLE, 2}, {MIDDLE, OTHER_ROOT, 3}, /* cross-signed */
    {NODE, ROOT, 4},    {NODE, OTHER_ROOT, 2},       {NODE, MIDDLE, 3}, {NODE, NAMESAKE, 3},
    {NODE, LOWER, 1},
};

enum {
    N_CERTIFICATES = ARRAY_SIZE(models),
    FIRST_NODE = N_ISSUERS + 1,
    MAX_SERIAL = 4,
    MAX_LISTS = 4,
    N_ROUNDS = 400,
};

static Identity identities[N_CERTIFICATES];

/* Sets are bit masks: of indexes in `models`, or of serials. */
typedef struct Round {
    unsigned in_ca;
    unsigned in_own_chain;
    unsigned sent;
    unsigned named_by[N_ISSUERS];
} Round;

static bool has(unsigned set, long member) {
    return set >> member & 1;
}

/* The rule: a list that the issuer signed names the serial, of the peer or of any issuer above. */
static bool model_revokes(const Round *round, unsigned index, unsigned seen) {
    const Model *model = &models[index];
    const unsigned visible = round->in_ca | round->in_own_chain | round->sent;
    seen |= 1U << index;
    for (unsigned above = 0; above < FIRST_NODE; above++)
        if (has(visible, above) && models[above].subject == model->issuer &&
            (has(round->named_by[model->issuer], model->serial) ||
             (!has(seen, above) && model_revokes(round, above, seen))))
            return true;
    return false;
}

static bool is_subject_in(unsigned set, Issuer issuer) {
    for (unsigned i = 0; i < FIRST_NODE; i++)
        if (has(set, i) && models[i].subject == issuer)
            return true;
    return false;
}

static unsigned pick(unsigned bound) {
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (unsigned)(state >> 33) % bound;
}

/* In an order that varies. */
static Certificates *stack_of(unsigned set) {
    Certificates *stack = sk_X509_new_null();
    for (unsigned i = 0; i < N_CERTIFICATES; i++)
        if (has(set, i))
            sk_X509_insert(stack, identities[i].certificate, (int)pick(sk_X509_num(stack) + 1U));
    return stack;
}

typedef struct Files {
    Config config;
    Settings settings;
    Certificates *own;
    Trust trust;
    Fault fault;
} Files;

static void files_init(Files *files, unsigned in_ca, unsigned in_own_chain) {
    *files = (Files){.config.tls = {.ca = "ca.crt", .crl = "all.crl"},
                     .settings.config = &files->config,
                     .own = stack_of(in_own_chain)};
    Certificates *authorities = stack_of(in_ca);
    for (int i = 0; i < sk_X509_num(authorities); i++)
        identity_put_certificate(&(Identity){sk_X509_value(authorities, i), NULL},
                                 &files->settings.tls[TLS_FILE_CA]);
    sk_X509_free(authorities);
    assert_int_equal(trust_init(&files->trust, &files->settings, files->own, &files->fault), 0);
}

static void files_deinit(Files *files) {
    trust_deinit(&files->trust);
    sk_X509_free(files->own);
    files->settings.config = NULL;
    settings_deinit(&files->settings);
}

static Buffer *lists_of(Files *files) {
    return &files->settings.tls[TLS_FILE_CRL];
}

static bool load(Files *files) {
    return trust_load_revocations(&files->trust, &files->settings, &files->fault) == 0 &&
           (files->fault = files->trust.revocations.useless).cause == CAUSE_NONE;
}

static Cause judge(const Files *files, unsigned node, Certificates *sent) {
    Fault fault = {0};
    const time_t expiry =
        trust_verify(&files->trust, identities[node].certificate, sent, TLS_ROLE_CLIENT, &fault);
    assert_int_equal(expiry == 0, fault.cause != CAUSE_NONE);
    return fault.cause;
}

/* Returns whether the signer of each list is in the node's own files. */
static bool generate_lists(Round *round, Files *files) {
    const unsigned known = round->in_ca | round->in_own_chain;
    bool are_known = true;
    for (unsigned left = 1 + pick(MAX_LISTS); left > 0; left--) {
        Issuer signer;
        do
            signer = pick(N_ISSUERS);
        while (!is_subject_in(known, signer) && pick(4) > 0);
        are_known &= is_subject_in(known, signer);
        ListRequest request = {.quirks = pick(LIST_QUIRKS_END), .number = pick(9)};
        request.quirks &= pick(LIST_QUIRKS_END) & ~(unsigned)LIST_ENTRIES_OF_ANOTHER;
        for (long serial = 1, count = 0; serial <= MAX_SERIAL; serial++) {
            if (pick(4) == 0) {
                request.serials[count++] = serial;
                round->named_by[signer] |= 1U << serial;
            }
        }
        identity_put_list(&identities[signer], request, lists_of(files));
    }
    return are_known;
}

static void test_generated_chains_and_lists(UNUSED void **state) {
    unsigned n_admitted[N_CERTIFICATES] = {0};
    unsigned n_revoked[N_CERTIFICATES] = {0};
    for (unsigned number = 0; number < N_ROUNDS; number++) {
        const unsigned all = 1U << FIRST_NODE;
        Round round = {.in_ca = 1U << pick(FIRST_NODE)};
        round.in_ca |= pick(2) ? pick(all) : 1U << ROOT;
        round.in_own_chain = pick(3) ? 0 : pick(all);
        round.sent = pick(all);
        CLEANUP(files_deinit) Files files;
        files_init(&files, round.in_ca, round.in_own_chain);
        Certificates *sent = stack_of(round.sent);
        Cause without_lists[N_CERTIFICATES];
        for (unsigned node = FIRST_NODE; node < N_CERTIFICATES; node++)
            without_lists[node] = judge(&files, node, sent);

        const bool must_load = generate_lists(&round, &files);
        const bool is_loaded = load(&files);
        if (!is_loaded && (must_load || !strstr(files.fault.message, "all.crl")))
            fail_msg("round %u: %s", number, files.fault.message);
        for (unsigned node = FIRST_NODE; is_loaded && node < N_CERTIFICATES; node++) {
            Cause expected = without_lists[node];
            if (expected == CAUSE_NONE && model_revokes(&round, node, 0))
                expected = CAUSE_REVOKED;
            const Cause found = judge(&files, node, sent);
            if (found != expected)
                fail_msg("round %u, certificate %u: %s, not %s", number, node, cause_name(found),
                         cause_name(expected));
            n_admitted[node] += found == CAUSE_NONE;
            n_revoked[node] += found == CAUSE_REVOKED;
        }
        sk_X509_free(sent);
    }
    for (unsigned node = FIRST_NODE; node < N_CERTIFICATES; node++)
        assert_true(n_admitted[node] >= 10 && n_revoked[node] >= 10);
}

static void test_list_of_an_issuer_that_only_the_peer_sends(UNUSED void **state) {
    CLEANUP(files_deinit) Files files;
    files_init(&files, 1U << ROOT, 1U << MIDDLE);
    identity_put_list(&identities[ROOT], (ListRequest){0}, lists_of(&files));
    identity_put_list(&identities[NAMESAKE], (ListRequest){{3}, .quirks = LIST_KEY_ID},
                      lists_of(&files));
    assert_true(load(&files));
    assert_non_null(strstr(files.trust.revocations.warning.message, "list 2, of /CN=middle"));
    Certificates *sent = stack_of(1U << MIDDLE | 1U << NAMESAKE);
    assert_int_equal(judge(&files, FIRST_NODE + MIDDLE, sent), CAUSE_NONE);
    assert_int_equal(judge(&files, FIRST_NODE + NAMESAKE, sent), CAUSE_REVOKED);
    sk_X509_free(sent);
}

static void test_lists_that_cannot_be_applied(UNUSED void **state) {
    Identity own_root =
        identity_issue(NULL, (Request){OWN_ROOT_PREFIX "0a0b0c0d", .is_authority = true});
    Identity renamed = identity_issue(
        NULL, (Request){"renamed", .is_authority = true, .key = identities[MIDDLE].key});
    const struct {
        const Identity *signer;
        ListRequest request;
        const char *complaint;
        bool stops_the_start;
    } cases[] = {
        {&identities[NAMESAKE], {{3}, 0, 0}, "is not signed by the CA", true},
        {&renamed, {{3}, 0, 0}, "is not signed by the CA", true},
        {&identities[FIRST_NODE + MIDDLE], {{3}, 0, 0}, "is not signed by the CA", true},
        {&identities[ROOT], {{2}, 0, 0}, "add its issuer's certificate", true},
        {&identities[ROOT], {{3}, 0, 0}, "add its issuer's certificate", false},
        {&own_root, {{3}, 0, 0}, "remove the list", false},
        {&identities[MIDDLE], {{3}, LIST_INDIRECT | LIST_ENTRIES_OF_ANOTHER, 0}, "another", true},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        CLEANUP(files_deinit) Files files;
        files_init(&files, 1U << MIDDLE, 1U << (FIRST_NODE + MIDDLE));
        identity_put_list(&identities[MIDDLE], (ListRequest){0}, lists_of(&files));
        identity_put_list(cases[i].signer, cases[i].request, lists_of(&files));
        if (load(&files) || !strstr(files.fault.message, cases[i].complaint) ||
            !strstr(files.fault.message, "all.crl") || !strstr(files.fault.message, "list 2, of /"))
            fail_msg("case %zu: \"%s\"", i, files.fault.message);
        assert_int_equal(files.trust.revocations.useless.cause == CAUSE_NONE,
                         cases[i].stops_the_start);
    }
    identity_deinit(&own_root);
    identity_deinit(&renamed);
}

static void test_no_list_is_skipped_in_silence(UNUSED void **state) {
    const struct {
        WireBytes before_second;
        bool is_good;
    } cases[] = {
        {{(const uint8_t *)"Issuer: root\n# -----BEGIN X509 CRL-----\n", 40}, true},
        {{(const uint8_t *)"  ", 2}, true},
        {{(const uint8_t *)"x", 1}, false},
        {{(const uint8_t *)"\x30\x03\x03\x01\x00\n", 6}, false},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        CLEANUP(files_deinit) Files files;
        files_init(&files, 1U << ROOT, 0);
        identity_put_list(&identities[ROOT], (ListRequest){0}, lists_of(&files));
        buffer_append(lists_of(&files), cases[i].before_second.data, cases[i].before_second.size);
        identity_put_list(&identities[ROOT], (ListRequest){.serials = {4}}, lists_of(&files));
        assert_int_equal(load(&files), cases[i].is_good);
        if (cases[i].is_good)
            assert_int_equal(sk_X509_CRL_num(files.trust.revocations.lists), 2);
    }
}

static int make_certificates(UNUSED void **state) {
    for (unsigned i = 0; i < N_CERTIFICATES; i++) {
        const Model *model = &models[i];
        const bool is_authority = model->subject != NODE;
        identities[i] =
            identity_issue(model->issuer == i ? NULL : &identities[model->issuer],
                           (Request){names[model->subject], .is_authority = is_authority,
                                     .serial = model->serial, .has_key_ids = true,
                                     .key = is_authority ? identities[model->subject].key : NULL});
    }
    return 0;
}

static int free_certificates(UNUSED void **state) {
    for (unsigned i = 0; i < N_CERTIFICATES; i++)
        identity_deinit(&identities[i]);
    return 0;
}

int main(void) {
    alarm(600);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_generated_chains_and_lists),
        cmocka_unit_test(test_list_of_an_issuer_that_only_the_peer_sends),
        cmocka_unit_test(test_lists_that_cannot_be_applied),
        cmocka_unit_test(test_no_list_is_skipped_in_silence),
    };
    return cmocka_run_group_tests(tests, make_certificates, free_certificates);
}
