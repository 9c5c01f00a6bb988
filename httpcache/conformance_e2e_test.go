//go:build e2e

package httpcache_test

import (
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/hearsay-cache/hearsay/internal/testbed"
)

const suitePackage = "http-cache-tests@0.4.5"

// The package's origin takes only a port, and would listen on every interface.
const startOrigin = `
import http from 'node:http'
const create = http.createServer
http.createServer = handler => {
  const server = create(handler)
  const listen = server.listen.bind(server)
  server.listen = port => listen({ host: '127.0.0.1', port: Number(port) })
  return server
}
await import('./server/server.mjs')`

const listCases = `
const { default: groups } = await import('./tests/index.mjs')
console.log(JSON.stringify(groups.flatMap(group => group.tests)))`

type suiteCase struct {
	ID          string
	Kind        string
	DependsOn   []string `json:"depends_on"`
	BrowserOnly bool     `json:"browser_only"`
}

func output(t *testing.T, cmd *exec.Cmd) []byte {
	t.Helper()
	var log testbed.Log
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd.Args[0], err, log.String())
	}
	return out
}

func freeAddr(t *testing.T) string {
	t.Helper()
	addr, err := testbed.FreeAddr()
	if err != nil {
		t.Fatal(err)
	}
	return addr
}

// serveBinary runs the real binary as a proxy with default settings, and returns its URL.
func serveBinary(t *testing.T, origin string) string {
	t.Helper()
	binary, err := testbed.Build(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	listen := freeAddr(t)
	server, err := testbed.Serve(t.Context(), testbed.Options{Binary: binary, Name: "proxy", Flags: []string{"--origin", origin, "--listen", listen}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if server.Kill(); t.Failed() {
			t.Log(server.Log.String())
		}
	})
	return "http://" + listen
}

func TestE2EConformance(t *testing.T) {
	dir := t.TempDir()
	output(t, exec.CommandContext(t.Context(), "npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefix", dir, suitePackage))
	node := func(env []string, args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), "node", append([]string{"--no-warnings"}, args...)...)
		cmd.Dir, cmd.Env = filepath.Join(dir, "node_modules", "http-cache-tests"), append(os.Environ(), env...)
		return cmd
	}

	addr := freeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	origin, err := testbed.Start(node([]string{"npm_config_protocol=http", "npm_config_port=" + port, "npm_config_pidfile=" + filepath.Join(dir, "pid")},
		"--input-type=module", "--eval", startOrigin))
	if err != nil {
		t.Fatal(err)
	}
	defer origin.Kill()
	if err := origin.AwaitPort(t.Context(), addr); err != nil {
		t.Fatal(err)
	}
	proxy := serveBinary(t, "http://"+addr)

	var cases []suiteCase
	var results map[string]json.RawMessage // true, or the kind of failure and its message
	if err := json.Unmarshal(output(t, node(nil, "--input-type=module", "--eval", listCases)), &cases); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(output(t, node([]string{"npm_config_base=" + proxy, "npm_config_id=", "npm_package_config_id="}, "cli.mjs")), &results); err != nil {
		t.Fatal(err)
	}
	checkScore(t, cases, results)
}

// checkScore holds the score, and the page that explains it.
func checkScore(t *testing.T, cases []suiteCase, results map[string]json.RawMessage) {
	var passed func(id string) bool
	passed = func(id string) bool {
		c := cases[slices.IndexFunc(cases, func(c suiteCase) bool { return c.ID == id })]
		return string(results[id]) == "true" && !slices.ContainsFunc(c.DependsOn, func(id string) bool { return !passed(id) })
	}
	page, err := os.ReadFile("../docs/http-conformance.md")
	if err != nil {
		t.Fatal(err)
	}
	type score struct{ passed, of int }
	scores := map[string]*score{"required": {}, "optimal": {}}
	scores[""] = scores["required"]
	for _, c := range cases {
		s := scores[c.Kind]
		if s == nil || c.BrowserOnly {
			continue
		}
		listed := regexp.MustCompile("(?m)^\\|.*`" + regexp.QuoteMeta(c.ID) + "`").Match(page)
		switch s.of++; {
		case passed(c.ID) && listed:
			t.Errorf("%s passes, but the docs say that it does not", c.ID)
		case passed(c.ID):
			s.passed++
		case !listed:
			t.Errorf("%s does not pass, and the docs give no reason: %s", c.ID, results[c.ID])
		}
	}
	if got, want := [2]score{*scores["required"], *scores["optimal"]}, [2]score{{140, 157}, {77, 86}}; got != want {
		t.Errorf("the required and optimal scores are %v, want %v", got, want)
	}
}
