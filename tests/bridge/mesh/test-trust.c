/* Whom a mesh admits, what both sides say of the rest, and what a reload changes. */
#include "bridge/mesh/rig.h"
#include <errno.h>
#include <stdio.h>

#define AUTO_IDENTITY CLEANUP(identity_deinit)

static Host *const alpha = &rig.alpha;
static Host *const beta = &rig.beta;
static Host *const third = &rig.gamma;
static const Request for_beta = {.subject = "beta", .names = "DNS:beta"};

static void expect_fault(const Host *host, const char *where, const char *cause, const char *side) {
    char path[64];
    snprintf(path, sizeof path, "%s.cause", where);
    AWAIT(host_shows(host, path, cause));
    snprintf(path, sizeof path, "%s.side", where);
    assert_string_equal(host_status(host, path), side);
    assert_int_equal(host->n_ups, 0);
}

/* Beta's certificate is at fault. Whichever dials, both can tell why. */
static void expect_beta_refused(const char *cause) {
    host_dial(beta, alpha);
    expect_fault(alpha, "refusals.0", cause, "local");
    expect_fault(alpha, "peers.0.last_error", cause, "local");
    assert_string_equal(host_status(alpha, "refusals.0.claimed_name"), "beta");
    expect_fault(beta, "peers.0.last_error", cause, "remote");
    host_stop(beta);
    host_stop(alpha);

    host_dial(alpha, beta);
    expect_fault(alpha, "peers.0.last_error", cause, "local");
    expect_fault(beta, "refusals.0", cause, "remote");
    host_stop(alpha);
    host_stop(beta);
}

static void expect_connected(void) {
    AWAIT(host_shows(alpha, "peers.0.state", "connected") &&
          host_shows(beta, "peers.0.state", "connected"));
}

static void expect_verdict(const Host *host, const char *complaint) {
    const Settings settings = host_settings(host, "");
    Fault fault = {0};
    const bool is_good = mesh_check(&settings, &fault);
    config_free(settings.config);
    if (complaint ? is_good || !strstr(fault.message, complaint) : !is_good)
        fail_msg("expected \"%s\", got \"%s\"", complaint ?: "", fault.message);
}

static void test_another_ca(UNUSED void **state) {
    /* Even one of the same name. */
    AUTO_IDENTITY Identity other =
        identity_issue(NULL, (Request){.subject = "root", .is_authority = true});
    host_certify(beta, &other, for_beta);
    expect_verdict(beta, "not signed by the CA");
    expect_beta_refused("wrong_ca");
}

static void test_a_node_cannot_issue_certificates(UNUSED void **state) {
    host_certify(beta, &third->identity, for_beta);
    identity_put_certificate(&third->identity, &beta->files[TLS_FILE_CERT]);
    expect_beta_refused("bad_certificate");
}

static void test_dates(UNUSED void **state) {
    host_certify(beta, &rig.authority, (Request){"beta", "DNS:beta", .end_seconds = -60});
    expect_verdict(beta, "expired on");
    expect_beta_refused("certificate_dates");
    host_certify(beta, &rig.authority, (Request){"beta", "DNS:beta", .start_seconds = 3600});
    expect_verdict(beta, "not valid before");
    expect_beta_refused("certificate_dates");
}

static void test_revoked_even_by_a_stale_crl(UNUSED void **state) {
    identity_put_crl(&rig.authority, &beta->identity, -60, &alpha->files[TLS_FILE_CRL]);
    identity_put_crl(&rig.authority, &beta->identity, 3600, &beta->files[TLS_FILE_CRL]);
    expect_verdict(alpha, NULL);
    expect_verdict(beta, "revoked");
    expect_beta_refused("revoked");
}

static void test_revoked_by_the_older_of_two_lists(UNUSED void **state) {
    Buffer *lists = &alpha->files[TLS_FILE_CRL];
    identity_put_crl(&rig.authority, &beta->identity, 3600, lists);
    identity_put_list(&rig.authority,
                      (ListRequest){{identity_serial(&third->identity)}, .number = 9}, lists);
    expect_beta_refused("revoked");
}

static void test_an_intermediate_in_ca_answers_to_its_root(UNUSED void **state) {
    AUTO_IDENTITY Identity middle =
        identity_issue(&rig.authority, (Request){.subject = "middle", .is_authority = true});
    Host *const both[] = {alpha, beta};
    host_certify(alpha, &middle, (Request){.subject = "alpha", .names = "DNS:alpha"});
    host_certify(beta, &middle, for_beta);
    for (size_t i = 0; i < ARRAY_SIZE(both); i++) {
        identity_put_certificate(&middle, &both[i]->files[TLS_FILE_CA]);
        identity_put_crl(&rig.authority, NULL, 3600, &both[i]->files[TLS_FILE_CRL]);
    }
    host_dial(beta, alpha);
    expect_connected();

    /* That this revokes alpha too must not keep alpha from applying it. */
    identity_put_crl(&rig.authority, &middle, 3600, &alpha->files[TLS_FILE_CRL]);
    expect_verdict(alpha, "an issuer of the certificate for alpha is revoked");
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    AWAIT(alpha->n_downs == 1 && host_shows(alpha, "refusals.0.cause", "revoked"));
}

static void test_revoking_ends_a_session_that_has_no_connection(UNUSED void **state) {
    host_dial(beta, alpha);
    expect_connected();
    /* Alpha moves to another port, where beta does not find it. */
    char moved[128];
    snprintf(moved, sizeof moved, "listen = %s:%d\n[peer beta]\ntimeout = 600s", alpha->address,
             RIG_PORT + 1);
    assert_int_equal(host_configure(alpha, "%s", moved), 0);
    AWAIT(host_shows(alpha, "peers.0.state", "reconnecting"));
    assert_int_equal(host_configure(alpha, "%s", moved), 0);
    assert_int_equal(alpha->n_downs, 0);
    identity_put_crl(&rig.authority, &beta->identity, 3600, &alpha->files[TLS_FILE_CRL]);
    assert_int_equal(host_configure(alpha, "%s", moved), 0);
    assert_int_equal(alpha->n_downs, 1);
    assert_string_equal(host_status(alpha, "peers.0.last_error.cause"), "revoked");
}

static void test_keys_are_tried_in_a_handshake(UNUSED void **state) {
    static const char *const unusable[] = {"secp256k1", "brainpoolP256r1", "secp224r1"};
    static const char *const usable[] = {"P-384", "P-521"};
    host_dial(beta, alpha);
    for (size_t i = 0; i < ARRAY_SIZE(unusable); i++) {
        host_certify(alpha, &rig.authority, (Request){"alpha", "DNS:alpha", .curve = unusable[i]});
        expect_verdict(alpha, unusable[i]);
        assert_int_equal(host_configure(alpha, "[peer beta]"), -EINVAL);
        assert_non_null(strstr(alpha->refusal.message, "/own.key"));
    }
    for (size_t i = 0; i < ARRAY_SIZE(usable); i++) {
        host_certify(alpha, &rig.authority,
                     (Request){"alpha", "DNS:alpha", "serverAuth", .curve = usable[i]});
        assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    }
    expect_connected();
}

static void test_wrong_purpose(UNUSED void **state) {
    host_certify(beta, &rig.authority, (Request){"beta", "DNS:beta", .purpose = "codeSigning"});
    expect_verdict(beta, "purpose");
    expect_beta_refused("bad_certificate");
}

static void test_name_not_listed(UNUSED void **state) {
    /* Neither its subject nor a wildcard makes gamma's certificate beta's. */
    host_certify(third, &rig.authority, (Request){"beta", .names = "DNS:gamma,DNS:*,DNS:b*"});
    host_dial(third, alpha);
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    expect_fault(alpha, "refusals.0", "not_listed", "local");
    assert_string_equal(host_status(alpha, "refusals.0.claimed_name"), "gamma");
    expect_fault(third, "peers.0.last_error", "not_listed", "remote");
}

static void test_one_peer_at_the_address_of_another(UNUSED void **state) {
    assert_int_equal(host_configure(third, "[peer alpha]"), 0);
    assert_int_equal(host_configure(alpha, "[peer beta]\naddress = %s:%d\n[peer gamma]",
                                    third->address, RIG_PORT),
                     0);
    expect_fault(alpha, "peers.0.last_error", "wrong_name", "local");
    expect_fault(third, "refusals.0", "wrong_name", "remote");
}

static void test_certificate_of_several_peers(UNUSED void **state) {
    host_certify(beta, &rig.authority, (Request){"beta", .names = "DNS:beta,DNS:gamma"});
    host_dial(beta, alpha);
    assert_int_equal(host_configure(alpha, "[peer beta]\n[peer gamma]"), 0);
    expect_fault(alpha, "refusals.0", "bad_certificate", "local");
}

static void test_rsa_below_an_intermediate(UNUSED void **state) {
    AUTO_IDENTITY Identity middle =
        identity_issue(&rig.authority, (Request){.subject = "middle", .is_authority = true});
    host_certify(beta, &middle,
                 (Request){"host 7", "DNS:beta.example.org,DNS:BETA", .rsa_bits = 2048});
    expect_verdict(beta, "not signed by the CA");
    identity_put_certificate(&middle, &beta->files[TLS_FILE_CERT]);
    expect_verdict(beta, NULL);
    identity_put_crl(&rig.authority, NULL, 3600, &alpha->files[TLS_FILE_CRL]);
    host_dial(beta, alpha);
    expect_connected();

    alpha->files[TLS_FILE_CRL].size = 0;
    identity_put_crl(&rig.authority, &middle, 3600, &alpha->files[TLS_FILE_CRL]);
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    AWAIT(alpha->n_downs == 1 && beta->n_downs == 1);
    assert_string_equal(host_status(alpha, "peers.0.last_error.message"),
                        "an issuer of the certificate for beta.example.org is revoked");
}

static void test_unusable_files(UNUSED void **state) {
    expect_verdict(alpha, NULL);
    Buffer *files = alpha->files;
    identity_put_crl(&beta->identity, NULL, 3600, &files[TLS_FILE_CRL]);
    expect_verdict(alpha, "the CRL /revoked.crl is not signed by the CA");
    files[TLS_FILE_CRL].size /= 2;
    expect_verdict(alpha, "the CRL /revoked.crl is not a PEM or DER revocation list");
    identity_put_certificate(&rig.authority, &files[TLS_FILE_CA]);
    files[TLS_FILE_CA].size -= 100;
    expect_verdict(alpha, "the CA file /ca.crt holds a damaged certificate");
    files[TLS_FILE_KEY].size = 0;
    expect_verdict(alpha, "the key /own.key holds no private key");
    identity_put_key(&beta->identity, &files[TLS_FILE_KEY]);
    expect_verdict(alpha, "the key /own.key does not match the certificate");
    host_certify(alpha, &rig.authority, (Request){"alpha", "DNS:alpha", .rsa_bits = 1024});
    expect_verdict(alpha, "key too small");
    host_certify(alpha, &rig.authority, (Request){.subject = "alpha"});
    expect_verdict(alpha, "does not name alpha");
    files[TLS_FILE_CERT].size = 0;
    expect_verdict(alpha, "the certificate /own.crt holds no certificate");
}

static void test_renewal_keeps_the_session_and_retires_the_old_certificate(UNUSED void **state) {
    host_dial(alpha, beta);
    expect_connected();
    identity_put_crl(&rig.authority, &beta->identity, 3600, &alpha->files[TLS_FILE_CRL]);
    host_certify(beta, &rig.authority, for_beta);
    host_send(alpha, 0, 100);
    assert_int_equal(host_configure(beta, "[peer alpha]"), 0);
    AWAIT(host_shows(alpha, "peers.0.connections", "2"));

    host_dial(alpha, beta);
    host_send(alpha, 1, 100);
    AWAIT(beta->n_messages == 2);
    assert_string_equal(host_status(alpha, "peers.0.connections"), "2");
    assert_int_equal(alpha->n_downs + beta->n_downs, 0);
}

static void test_a_refused_reload_changes_nothing(UNUSED void **state) {
    host_dial(beta, alpha);
    expect_connected();
    AUTO_CLOSE int taken = host_impersonate(third);
    assert_int_equal(
        host_configure(alpha, "listen = %s:%d\n[peer gamma]", third->address, RIG_PORT),
        -EADDRINUSE);
    assert_non_null(strstr(alpha->refusal.message, "the port is in use"));
    host_certify(alpha, &rig.authority, (Request){"alpha", "DNS:alpha", .end_seconds = -60});
    assert_int_equal(host_configure(alpha, "[peer gamma]"), -EINVAL);

    host_send(beta, 0, 100);
    AWAIT(alpha->n_messages == 1);
    assert_string_equal(host_status(alpha, "peers.0.connections"), "1");
    host_stop(beta);
    host_seek(beta, alpha);
    AWAIT(alpha->n_ups == 2);
}

static void test_a_reload_with_the_wrong_ca_is_refused(UNUSED void **state) {
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    alpha->files[TLS_FILE_CA].size = 0;
    identity_put_certificate(&third->identity, &alpha->files[TLS_FILE_CA]);
    assert_int_equal(host_configure(alpha, "[peer beta]"), -EINVAL);
}

static void test_expiry_ends_a_connection_in_use(UNUSED void **state) {
    /* On a busy machine the certificate can lapse before it is shown. */
    for (long seconds = 1; alpha->n_ups == 0; seconds *= 2) {
        host_stop(beta);
        host_stop(alpha);
        host_certify(beta, &rig.authority, (Request){"beta", "DNS:beta", .end_seconds = seconds});
        host_dial(alpha, beta);
        AWAIT(host_shows(alpha, "peers.0.last_error.cause", "certificate_dates"));
    }
    assert_string_not_equal(host_status(alpha, "peers.0.state"), "connected");
}

int main(void) {
    alarm(600);
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_another_ca),
        RIG_TEST(test_a_node_cannot_issue_certificates),
        RIG_TEST(test_dates),
        RIG_TEST(test_revoked_even_by_a_stale_crl),
        RIG_TEST(test_revoked_by_the_older_of_two_lists),
        RIG_TEST(test_an_intermediate_in_ca_answers_to_its_root),
        RIG_TEST(test_revoking_ends_a_session_that_has_no_connection),
        RIG_TEST(test_keys_are_tried_in_a_handshake),
        RIG_TEST(test_wrong_purpose),
        RIG_TEST(test_name_not_listed),
        RIG_TEST(test_one_peer_at_the_address_of_another),
        RIG_TEST(test_certificate_of_several_peers),
        RIG_TEST(test_rsa_below_an_intermediate),
        RIG_TEST(test_unusable_files),
        RIG_TEST(test_renewal_keeps_the_session_and_retires_the_old_certificate),
        RIG_TEST(test_a_refused_reload_changes_nothing),
        RIG_TEST(test_a_reload_with_the_wrong_ca_is_refused),
        RIG_TEST(test_expiry_ends_a_connection_in_use),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
