package config

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func writeFile(t *testing.T, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func loadText(t *testing.T, content string) (Loaded, error) {
	t.Helper()
	return Load(Sources{File: writeFile(t, t.TempDir(), "h.yaml", content)})
}

func utf16(text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

func TestResavedSampleMeansTheSame(t *testing.T) {
	data, err := os.ReadFile("../hearsay.example.yaml")
	if err != nil {
		t.Fatal(err)
	}
	sample := strings.ReplaceAll(string(data), "\r\n", "\n")
	clean, err := loadText(t, sample)
	if err != nil || clean.Config.MemoryLimit != Bytes(512<<20) || len(clean.Config.Join) != 2 {
		t.Fatalf("the sample reads as %+v, %v", clean.Config, err)
	}
	asJSON, _ := json.MarshalIndent(clean.Config, "", "\t")
	replace := func(old, with string) string { return strings.ReplaceAll(sample, old, with) }
	keys := regexp.MustCompile(`(?m)^\w+:`)
	const join = "join:\n  - 127.0.0.1:7946\n  - 127.0.0.1:7947"

	for name, text := range map[string]string{
		"byte-order mark":      "\ufeff" + sample,
		"UTF-16LE":             utf16(replace("\n", "\r\n"), unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":             utf16(sample, unicode.BigEndian, unicode.UseBOM),
		"UTF-16 without mark":  utf16(sample, unicode.LittleEndian, unicode.IgnoreBOM),
		"CRLF":                 replace("\n", "\r\n"),
		"CR":                   replace("\n", "\r"),
		"Latin-1 comment":      "# f\xfcr den Betrieb\n" + sample,
		"document markers":     "---\n" + sample + "---\n",
		"tabs":                 replace("  - ", "\t- "),
		"no-break spaces":      strings.NewReplacer(": ", ":\u00a0", "  - ", "\u00a0\u00a0-\u00a0").Replace(sample),
		"quoted values":        regexp.MustCompile(`(?m)^(\w+): (.+)$`).ReplaceAllString(sample, `$1: "$2"`),
		"upper-case keys":      keys.ReplaceAllStringFunc(sample, strings.ToUpper),
		"dashed keys":          replace("_", "-"),
		"camel-case key":       replace("memory_limit", "memoryLimit"),
		"units":                strings.NewReplacer("512MiB", "512 mi", "16MiB", "16384 KIB", "20s", "20 S").Replace(sample),
		"words":                strings.NewReplacer("text", "TEXT", "false", "No").Replace(sample),
		"comma-separated list": replace(join, "join: 127.0.0.1:7946, 127.0.0.1:7947,"),
		"flow list":            replace(join, `join: ["127.0.0.1:7946", "127.0.0.1:7947"]`),
		"JSON":                 string(asJSON),
	} {
		got, err := loadText(t, text)
		if text == sample || err != nil || !reflect.DeepEqual(got.Config, clean.Config) {
			t.Errorf("%s: got %+v, %v", name, got.Config, err)
		}
	}
}

func TestBadFileNamesLineAndFix(t *testing.T) {
	for text, want := range map[string]string{
		"warmup_timeout: 20":           `h.yaml:3: warmup_timeout: "20" has no unit; write 20s`,
		"memory_limit: 1,500MB":        `h.yaml:3: memory_limit: the comma in "1,500MB" is ambiguous`,
		"memory_limit:":                "h.yaml:3: memory_limit: has no value",
		"warmup_objects: 5.000":        "write 5000 or 5",
		"memory_limt: 1GB":             `h.yaml:3: "memory_limt" is not a setting; did you mean memory_limit?`,
		"token: x":                     "did you mean api_token?",
		"Log-Level: warn":              "h.yaml:3: log_level: is given twice, first as log_level at ",
		"api: [a, b]":                  "h.yaml:3: api: takes one value",
		"cluster:\n  bind: x":          "settings do not nest",
		"memory_limit=1GB\ngzip: true": "h.yaml:3: not valid YAML",
		"gzip: true\n  pprof: true":    "h.yaml:4: not valid YAML",
		"---\ngzip: true":              "h.yaml:4: a second YAML document",
		"node_name: m\xfcnchen":        "h.yaml:3: is neither UTF-8 nor UTF-16",
		"node_name: “a”":               "curly quotes",
		"node_name: ${HOSTNAME}":       "not expanded",
		"max_concurrency: 0":           "h.yaml:3: max_concurrency: must be from 1",
		"cluster_bind: 0.0.0.0:7946":   "h.yaml:3: cluster_bind: 0.0.0.0:7946 is not on loopback",
		"eviction: lfu":                "scan-resistant, lru",
		"trusted_proxies: balancer":    "neither an IP address nor a network",
	} {
		_, err := loadText(t, "# Settings\nlog_level: info\n"+text+"\n")
		wantError(t, text, err, want)
	}
}

func TestAliasesExpandWithinABound(t *testing.T) {
	patch := func(aliases int) (Config, error) {
		c := Default()
		err := c.Patch([]byte("ignore_query_params: [&x " + strings.Repeat("a ", 1000) + strings.Repeat(", *x", aliases) + "]"))
		return c, err
	}
	if c, err := patch(2); len(c.IgnoreQueryParams) != 3000 {
		t.Errorf("two aliases give %d words, %v", len(c.IgnoreQueryParams), err)
	}
	_, err := patch(1000)
	wantError(t, "a thousand aliases", err, "line 1: the values come to more than 1MiB")
}

func TestSecretsAreReadAsWritten(t *testing.T) {
	for _, secret := range []string{"012345", "no", "1e3", "two words, and a comma"} {
		if got, err := loadText(t, "cluster_secret: "+secret); got.Config.ClusterSecret != secret {
			t.Errorf("%q reads as %q, %v", secret, got.Config.ClusterSecret, err)
		}
	}
}

func TestErrorsDoNotShowSecrets(t *testing.T) {
	for _, text := range []string{
		"cluster_secret: *hunter2", "cluster_secret: !hunter2", "cluster_secret: &hunter2", "cluster_secret: [hunter2]",
		"cluster_secret: {hunter2}", "cluster_secret:hunter2", "cluster_secret=hunter2", "{cluster_secret:hunter2}",
		"api_token: hunter2\napi_token: hunter2", "cluster_secrt: hunter2", "cluster_accepted_secrets: hunter2",
	} {
		if _, err := loadText(t, text); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func FuzzDocument(f *testing.F) {
	for _, seed := range []string{"memory_limit: 1GB\njoin: [a, b]\n", `{"gzip": true}`, "\xff\xfea\x00:\x00", "a: &x [*x]", "---\n---\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		c := Default()
		if err := c.Patch(document); err != nil && !reflect.DeepEqual(c, Default()) {
			t.Errorf("a refused patch changed the settings: %v", err)
		}
		if _, err := json.Marshal(c); err != nil {
			t.Error(err)
		}
	})
}
