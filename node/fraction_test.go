package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/testhook"
	"github.com/hearsay-cache/hearsay/node"
)

const mib = 1 << 20

// systems write a fixture in which the tightest pool has 200 MiB, of which used are in use.
var systems = map[string]func(used int64) map[string]string{
	"host": func(used int64) map[string]string {
		return map[string]string{"proc/meminfo": meminfo(200*mib, used)}
	},
	"cgroup v2": func(used int64) map[string]string {
		return map[string]string{
			"proc/meminfo":                 meminfo(8000*mib, used),
			"proc/self/cgroup":             "0::/\n",
			"proc/self/mountinfo":          "1 0 0:1 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n",
			"sys/fs/cgroup/memory.max":     fmt.Sprintln(200 * mib),
			"sys/fs/cgroup/memory.current": fmt.Sprintln(used + 5*mib),
			"sys/fs/cgroup/memory.stat":    fmt.Sprintln("inactive_file", 5*mib),
		}
	},
	"cgroup v1": func(used int64) map[string]string {
		return map[string]string{
			"proc/meminfo":        meminfo(8000*mib, used),
			"proc/self/cgroup":    "4:memory:/\n",
			"proc/self/mountinfo": "1 0 0:1 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": fmt.Sprintln(200 * mib),
			"sys/fs/cgroup/memory/memory.usage_in_bytes": fmt.Sprintln(used + 5*mib),
			"sys/fs/cgroup/memory/memory.stat":           fmt.Sprintln("total_inactive_file", 5*mib),
		}
	},
}

func meminfo(total, used int64) string {
	return fmt.Sprintf("MemTotal: %d kB\nMemFree: 0 kB\nMemAvailable: %d kB\n", total>>10, (total-used)>>10)
}

func TestAFractionFreesTheOvershootAndGrowsBack(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the fixtures are of Linux's files")
	}
	for name, system := range systems {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			write := func(used int64) {
				for path, text := range system(used) {
					must(t, os.MkdirAll(filepath.Dir(filepath.Join(root, path)), 0o700))
					must(t, os.WriteFile(filepath.Join(root, path), []byte(text), 0o600))
				}
			}
			synctest.Test(t, func(t *testing.T) {
				write(20 * mib)
				cfg := config.Default()
				cfg.MemoryLimit = config.Fraction(0.5)
				n, err := node.Start(testhook.With(t.Context(), testhook.Hooks{SystemRoot: root}), cfg)
				must(t, err)
				defer n.Close()
				// live has the system show what the node and others use, at each of ten checks.
				next := 0
				live := func(others int64, writes int) int64 {
					for range 10 {
						fill(t, n, next, next+writes, 20_000, node.SetOptions{})
						next += writes
						write(others + n.Stats().TotalMem)
						time.Sleep(cfg.LimitCheckInterval)
						synctest.Wait()
					}
					return n.Stats().TotalMem
				}
				full := live(20*mib, 600)
				pressed := live(50*mib, 0)
				relieved := live(20*mib, 600)
				t.Logf("the node holds %.1f MiB, %.1f under 30 MiB of pressure, and %.1f afterwards", float64(full)/mib, float64(pressed)/mib, float64(relieved)/mib)
				if full > 80*mib || full < 75*mib || full-pressed < 27*mib || full-pressed > 31*mib || relieved < full-mib {
					t.Error("want a little under 80, about 30 less, and as much as before")
				}
			})
		})
	}
}
