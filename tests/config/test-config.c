#include "base/clock.h"
#include "config/config.h"
#include "lib/testing.h"
#include <errno.h>
#include <stdio.h>
#include <string.h>

#define PATH "/etc/x/a.conf"
#define TLS "[tls]\nca = ca\ncert = %n.crt\nkey = k\n"

static Config *parse_bytes(const void *bytes, size_t size) {
    Config *config = NULL;
    ConfigError error;
    if (config_parse(&config, bytes, size, PATH, "alpha", &error) < 0)
        fail_msg("%s", error.text);
    return config;
}

static Config *parse(const char *text) {
    return parse_bytes(text, strlen(text));
}

/* Also checks that the printed form reads back as itself. */
static char *effective(const void *bytes, size_t size) {
    AUTO_CONFIG Config *config = parse_bytes(bytes, size);
    Buffer text = {0};
    assert_int_equal(config_print(config, &text), 0);
    AUTO_CONFIG Config *again = parse_bytes(text.data, text.size);
    CLEANUP(buffer_deinit) Buffer second = {0};
    assert_int_equal(config_print(again, &second), 0);
    assert_string_equal(text.data, second.data);
    return (char *)text.data;
}

static void assert_same(const char *clean, const void *bytes, size_t size) {
    AUTO_FREE char *expected = effective(clean, strlen(clean));
    AUTO_FREE char *actual = effective(bytes, size);
    assert_string_equal(actual, expected);
}

static void test_defaults(UNUSED void **state) {
    AUTO_FREE char *text = effective("", 0);
    assert_string_equal(text, "[node]\nname = alpha\nlisten =\ntransport = zeromq\ndriver = auto\n"
                              "device = /dev/binder\nandroid = 16\nservicemanager = yes\n"
                              "vndbinder = no\nhwbinder = no\nspin = yes\n");
}

static void test_prefixes_choose_the_context(UNUSED void **state) {
    AUTO_CONFIG Config *config =
        parse("[tls]\nca = a\ncert = b\nkey = c\n"
              "[peer beta]\naddress = b\nexport = a*, hwbinder:h*, vndbinder:v*, binder:b*\n"
              "[access hwbinder:x*]\nfind =\n[access *y]\nfind =\n"
              "[service s]\nexec = s\nprovides = p, hwbinder:h@1.0::I/d, vndbinder:v\n");
    const PeerConfig *beta = &config->peers[0];
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++) {
        const bool is_hidl = domain == DOMAIN_HWBINDER;
        assert_int_equal(config_matches(&beta->exports, domain, "a"), domain == DOMAIN_BINDER);
        assert_int_equal(config_matches(&beta->exports, domain, "b"), domain == DOMAIN_BINDER);
        assert_int_equal(config_matches(&beta->exports, domain, "h"), is_hidl);
        assert_int_equal(config_matches(&beta->exports, domain, "v"), domain == DOMAIN_VNDBINDER);
        assert_true(config_matches(&beta->imports, domain, "anything"));
        assert_ptr_equal(config_find_rule(config, domain, "xy"), &config->rules[!is_hidl]);
        assert_int_equal(!config_find_provider(config, domain, "p"), is_hidl);
        assert_int_equal(!config_find_provider(config, domain, "h@1.0::I/d"), !is_hidl);
        assert_int_equal(!config_find_provider(config, domain, "v"), domain != DOMAIN_VNDBINDER);
    }
}

static void test_peers(UNUSED void **state) {
    AUTO_CONFIG Config *config =
        parse("[peer beta]\naddress = [::1]:7412\nexport = a, b*\nuid_map = 1000:2000, 5 : root\n"
              "[peer ALPHA]\naddress = here.example\n"
              "[peer gamma]\n[peer delta]\nimport =\ntimeout = 1.5s\n"
              "[mesh]\nexport = demo.*\n" TLS);
    assert_string_equal(config->node.listen.host, "here.example");
    assert_int_equal(config->node.listen.port, 7411);
    assert_string_equal(config->tls.cert, "/etc/x/alpha.crt");
    assert_null(config->tls.crl);
    assert_int_equal(config->n_peers, 3);
    assert_null(config_find_peer(config, "alpha"));

    const PeerConfig *beta = &config->peers[0];
    assert_string_equal(beta->address.host, "::1");
    assert_int_equal(beta->address.port, 7412);
    assert_true(config_matches(&beta->exports, DOMAIN_BINDER, "b.c/d"));
    assert_false(config_matches(&beta->exports, DOMAIN_BINDER, "demo.echo"));
    assert_int_equal(config_map_uid(beta, 1000), 2000);
    assert_int_equal(config_map_uid(beta, 5), 0);
    assert_int_equal(config_map_uid(beta, 0), 65534);

    const PeerConfig *gamma = config_find_peer(config, "Gamma");
    assert_null(gamma->address.host);
    assert_true(config_matches(&gamma->exports, DOMAIN_BINDER, "demo.echo"));
    assert_true(config_matches(&gamma->imports, DOMAIN_BINDER, "anything"));
    assert_int_equal(gamma->heartbeat_ns, NS_PER_SECOND);
    assert_int_equal(gamma->timeout_ns, 10 * NS_PER_SECOND);

    const PeerConfig *delta = &config->peers[2];
    assert_false(config_matches(&delta->imports, DOMAIN_BINDER, "anything"));
    assert_int_equal(delta->timeout_ns, 1500 * NS_PER_MS);
    assert_int_equal(delta->heartbeat_ns, 500 * NS_PER_MS);
}

static void test_access(UNUSED void **state) {
    AUTO_CONFIG Config *config = parse("[access bill[a-z]*,tax] ; [x]\n"
                                       "add = root, @50, label:u:r:*, *\nfind =\n[access *]\n");
    const AccessConfig *rule = config_find_rule(config, DOMAIN_BINDER, "billing");
    assert_string_equal(rule->title, "bill[a-z]*, tax");
    assert_ptr_equal(config_find_rule(config, DOMAIN_BINDER, "bill0"), &config->rules[1]);
    assert_int_equal(rule->add.count, 4);
    assert_true(rule->add.items[0].kind == PRINCIPAL_USER && rule->add.items[0].id == 0);
    assert_true(rule->add.items[1].kind == PRINCIPAL_GROUP && rule->add.items[1].id == 50);
    assert_string_equal(rule->add.items[2].label, "u:r:*");
    assert_int_equal(rule->add.items[3].kind, PRINCIPAL_EVERYONE);
    assert_true(rule->find.is_set && rule->find.count == 0);
    assert_false(rule->list.is_set);
}

static void test_services(UNUSED void **state) {
    AUTO_CONFIG Config *config =
        parse("[service a]\nexec = bin/my\\ tool -c 'x ; y' \"q\\\"\" \"\" %n 5%%n a#b # no\n"
              "user = 4000123\nprovides = one, two\nonrestart = b\ncritical = Yes\n"
              "[service b]\nexec = \"sleep 5\"\nuser = root\ngroup = 7\n");
    const char *const expected[] = {
        "/etc/x/bin/my tool", "-c", "x ; y", "q\"", "", "alpha", "5%n", "a#b"};
    const ServiceConfig *a = config_find_provider(config, DOMAIN_BINDER, "two");
    assert_int_equal(a->exec.count, ARRAY_SIZE(expected));
    for (size_t i = 0; i < a->exec.count; i++)
        assert_string_equal(a->exec.items[i], expected[i]);
    assert_null(a->exec.items[a->exec.count]);
    assert_true(a->critical && a->user.uid == 4000123 && a->user.gid == 4000123);
    assert_null(config_find_provider(config, DOMAIN_BINDER, "three"));

    const ServiceConfig *b = &config->services[1];
    assert_int_equal(b->exec.count, 2);
    assert_true(b->user.is_set && b->user.uid == 0 && b->user.gid == 7);
}

static const char clean[] = "[node]\nruntime_dir = my run/o'b\ndriver = kernel\n" TLS
                            "[peer beta]\nexport = a, b\n[peer gamma]\n";

static void test_ways_of_typing(UNUSED void **state) {
    static const char *const forms[] = {
        "\xef\xbb\xbf[node]\r\nruntime_dir = my run/o'b\r\ndriver = kernel\r\n" TLS
        "[peer beta]\rexport = a, b\r[peer gamma]",
        "[NODE]\nRuntime_Dir=\"my run/o'b\"\nDRIVER: 'Kernel'\n" TLS
        "[Peer \"beta\"]\nexport = \"a\",'b',\n[ peer\tgamma ]\n\x1a",
        "; caf\xe9\n  [node] # \x93x\x94\n\truntime_dir\t=\tmy run/o'b\t; it's \xe9\n"
        "    driver\xc2\xa0= kernel\xc2\xa0\xc2\xa0; x\n" TLS "[peer\xc2\xa0"
        "beta];x\n  export = \"a\xc2\xa0, b\" # \"c\n\xef\xbb\xbf[peer gamma]\n",
    };
    for (size_t i = 0; i < ARRAY_SIZE(forms); i++)
        assert_same(clean, forms[i], strlen(forms[i]));
}

static void test_wide_encodings(UNUSED void **state) {
    for (size_t form = 0; form < 8; form++) {
        const size_t width = form & 1 ? 4 : 2;
        const bool big_endian = form & 2;
        uint8_t bytes[sizeof clean * 4];
        size_t size = 0;
        for (ssize_t i = form & 4 ? -1 : 0; i < (ssize_t)strlen(clean); i++)
            for (size_t j = 0; j < width; j++)
                bytes[size++] =
                    (uint8_t)((i < 0 ? 0xfeff : clean[i]) >> 8 * (big_endian ? width - 1 - j : j));
        assert_same(clean, bytes, size);
    }
}

static void test_nothing_is_cut(UNUSED void **state) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    buffer_printf(&text, "%s; %09000d\n[peer n%0252d]\n[peer n%0252d]\nexport = first", TLS, 0, 1,
                  2);
    for (int i = 0; i < 5000; i++)
        buffer_printf(&text, ", name.%d", i);
    AUTO_CONFIG Config *config = parse_bytes(text.data, text.size);
    assert_int_equal(config->n_peers, 2);
    assert_int_equal(strlen(config->peers[1].name), CONFIG_NAME_MAX);
    assert_int_equal(config->peers[1].exports.count, 5001);
    assert_true(config_matches(&config->peers[1].exports, DOMAIN_BINDER, "name.4999"));
}

static void test_odd_folder_survives_printing(UNUSED void **state) {
    static const char text[] = TLS "[service a]\nexec = ./a\n";
    AUTO_CONFIG Config *config = NULL;
    ConfigError error;
    assert_int_equal(
        config_parse(&config, text, strlen(text), "/a ;\"%n\xe9\n\\/c.conf", "alpha", &error), 0);
    CLEANUP(buffer_deinit) Buffer printed = {0};
    assert_int_equal(config_print(config, &printed), 0);
    AUTO_CONFIG Config *again = parse_bytes(printed.data, printed.size);
    assert_string_equal(again->tls.ca, "/a ;\"%n\xe9\n\\/ca");
    assert_int_equal(again->services[0].exec.count, 1);
    assert_string_equal(again->services[0].exec.items[0], "/a ;\"%n\xe9\n\\/./a");
}

static void test_errors(UNUSED void **state) {
    static const struct {
        const char *text;
        const char *message; /* how it starts, after the file's name */
    } cases[] = {
        {"[node]\n\ndriver = fast ; x", ":3: driver: bad value \"fast\": expected auto, userspace"},
        {"[node]\r\nlisen = a\r\n",
         ":2: unknown key \"lisen\" in [node]; did you mean \"listen\"?"},
        {"[node]\nzzzzzz = a", ":2: unknown key \"zzzzzz\" in [node]; expected name, listen,"},
        {"[node]\nexport = a", ":2: \"export\" belongs in [mesh], not in [node]"},
        {"[nodes]", ":1: unknown section [nodes]; did you mean \"node\"?"},
        {"[node]\nspin = no\nSPIN = no", ":3: \"SPIN\" is set twice, here and on line 2"},
        {"[peer b]\n[peer B]", ":2: [peer B] appears twice, here and on line 1"},
        {"[mesh]\n[node]\n[Mesh]", ":3: [mesh] appears twice, here and on line 1"},
        {"[peer]", ":1: [peer] is incomplete: expected [peer NODE]"},
        {"[node a]", ":1: [node a] takes no name"},
        {"[peer a b]", ":1: [peer]: bad value \"a b\": expected up to 253 letters"},
        {"[peer ../a]", ":1: [peer]: bad value \"../a\""},
        {"[node", ":1: cannot read \"[node\": expected a section header"},
        {"[node] name = a", ":1: cannot read \"[node] name = a\""},
        {"name = a", ":1: cannot read \"name = a\": expected a section header"},
        {"[mesh]\nexport = a,\n  b", ":3: cannot read \"b\": expected KEY = VALUE"},
        {"[node]\nlisten 127.0.0.1:1", ":2: cannot read \"listen 127.0.0.1:1\""},
        {"[node]\nname = \"a", ":2: name: bad value \"\"a\": expected a closing quote"},
        {"[node]\nname = \"a\" b", ":2: name: bad value \"\"a\" b\": expected nothing but"},
        {"[node]\ndevice = “a”", ":2: device: bad value \"“a”\": expected straight quotes"},
        {"[node]\ndevice = caf\xe9", ":2: device: bad value \"caf\xe9\": expected UTF-8"},
        {"[node]\ndevice = ~/a", ":2: device: bad value \"~/a\": expected a path"},
        {"[node]\nandroid = 17", ":2: android: bad value \"17\": expected 4 to 16"},
        {"[node]\ntransport = tcp", ":2: transport: bad value \"tcp\": expected zeromq or direct"},
        {"[node]\nspin = maybe", ":2: spin: bad value \"maybe\": expected yes or no"},
        {"[node]\nuser = no-such-user", ":2: user: bad value \"no-such-user\": expected a user"},
        {"[node]\nuser = 4294967295", ":2: user: bad value \"4294967295\""},
        {"[node]\nlisten = *", ":2: listen needs certificates"},
        {"[peer b]", ":1: [peer b] needs certificates"},
        {"[tls]\nca = a\ncert = b", ":1: [tls] lacks \"key\""},
        {"[peer b]\naddress = b:0", ":2: address: bad value \"b:0\": expected a host name"},
        {"[peer b]\naddress = b:65536", ":2: address: bad value \"b:65536\""},
        {"[peer b]\naddress = b:", ":2: address: bad value \"b:\""},
        {"[peer b]\naddress = ::1", ":2: address: bad value \"::1\""},
        {"[peer b]\naddress = 127.1", ":2: address: bad value \"127.1\""},
        {"[peer b]\naddress = tcp://b", ":2: address: bad value \"tcp://b\""},
        {"[peer b]\naddress = h\n[peer c]\naddress = H:7411",
         ":4: address: H:7411 is also that of b, on line 2"},
        {"[mesh]\ntimeout = 10", ":2: timeout: bad value \"10\": expected a time"},
        {"[mesh]\ntimeout = 1e3s", ":2: timeout: bad value \"1e3s\""},
        {"[mesh]\ntimeout = -1s", ":2: timeout: bad value \"-1s\""},
        {"[mesh]\nheartbeat = 2s\n[peer b]\ntimeout = 3s",
         ":4: timeout: bad value \"3s\": expected at least twice the heartbeat of line 2"},
        {"[mesh]\nexport = a b", ":2: export: bad value \"a b\": expected items with commas"},
        {"[mesh]\nexport = a;b", ":2: export: bad value \"a;b\""},
        {"[mesh]\nexport = *, !b", ":2: export: bad value \"!b\""},
        {"[node]\naliases = anbox-binder",
         ":2: aliases: bad value \"anbox-binder\": expected NAME:"},
        {"[node]\naliases = /dev/a:binder",
         ":2: aliases: bad value \"/dev/a:binder\": expected NAME:"},
        {"[node]\naliases = a:bindr", ":2: aliases: bad value \"a:bindr\": expected binder, hw"},
        {"[node]\naliases = hwbinder:binder",
         ":2: aliases: bad value \"hwbinder:binder\": expected a name that"},
        {"[node]\naliases = a:binder, a : hwbinder",
         ":2: aliases: bad value \"a:hwbinder\": expected each name"},
        {"[mesh]\nuid_map = 1000", ":2: uid_map: bad value \"1000\": expected THEIR-UID:OUR-USER"},
        {"[mesh]\nuid_map = 1:2, 1:3", ":2: uid_map: bad value \"1:3\": expected each"},
        {"[access a]\nadd = @no-such-group", ":2: add: bad value \"no-such-group\""},
        {"[service a]", ":1: [service a] has nothing to run"},
        {"[service a]\nexec = a \\", ":2: exec: bad value \"a \\\": expected the whole command"},
        {"[service a]\nexec = a\nonrestart = b", ":3: onrestart: bad value \"b\""},
        {"[service a]\nexec = a\nprovides = a*", ":3: provides: bad value \"a*\""},
        {"[service a]\nexec = a\nprovides = x\n[service b]\nexec = b\nprovides = x",
         ":6: provides: \"x\" is also provided on line 3"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Config *config = NULL;
        ConfigError error = {PATH};
        const int r =
            config_parse(&config, cases[i].text, strlen(cases[i].text), PATH, "alpha", &error);
        const char *message = error.text + strlen(PATH);
        if (r != -EINVAL || strncmp(message, cases[i].message, strlen(cases[i].message)) != 0)
            fail_msg("%s\ngave %d, %s", cases[i].text, r, error.text);
    }
}

static void test_files_that_are_not_text(UNUSED void **state) {
    Config *config = NULL;
    ConfigError error;
    assert_int_equal(config_parse(&config, "[node]\nname = a\0b", 17, PATH, NULL, &error), -EINVAL);
    assert_string_equal(error.text, PATH ":2: a NUL byte; expected a text file");
    assert_int_equal(config_parse(&config, "\xff\xfe;\0\n\0;", 7, PATH, NULL, &error), -EINVAL);
    assert_string_equal(error.text, PATH ":2: broken UTF-16LE; save the file as UTF-8");
    assert_int_equal(config_load(&config, "/dev/zero", NULL, &error), -EFBIG);
    assert_int_equal(config_load(&config, "/", NULL, &error), -EISDIR);
    assert_int_equal(config_load(&config, "/no/such.conf", NULL, &error), -ENOENT);
}

/* inih, as its author builds it, takes 200 bytes a line and ends a value at " ;". */
static void test_no_limit_of_inih_shows(UNUSED void **state) {
    for (int width = 180; width < 210; width++) {
        AUTO_FREE char *text = NULL;
        assert_true(asprintf(&text,
                             "[service s]\n; %0*d = 1\nexec%*s=%*srun \"a ; b\" %0*d ; why\n"
                             "  critical: yes\n",
                             width, 0, width, "", width, "", width, 7) > 0);
        AUTO_CONFIG Config *config = parse(text);
        assert_int_equal(config->services[0].exec.count, 3);
        assert_string_equal(config->services[0].exec.items[1], "a ; b");
        assert_int_equal(strlen(config->services[0].exec.items[2]), width);
        assert_true(config->services[0].critical);
    }
}

int main(void) {
    alarm(120);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_defaults),
        cmocka_unit_test(test_peers),
        cmocka_unit_test(test_prefixes_choose_the_context),
        cmocka_unit_test(test_access),
        cmocka_unit_test(test_services),
        cmocka_unit_test(test_ways_of_typing),
        cmocka_unit_test(test_wide_encodings),
        cmocka_unit_test(test_nothing_is_cut),
        cmocka_unit_test(test_odd_folder_survives_printing),
        cmocka_unit_test(test_errors),
        cmocka_unit_test(test_files_that_are_not_text),
        cmocka_unit_test(test_no_limit_of_inih_shows),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
