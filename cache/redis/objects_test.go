package redis

import (
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/node"
)

func FuzzParseEntry(f *testing.F) {
	f.Add("7|fresh|1000|4503599627370496|0|value||0|tag")
	f.Add("7|missing|0|0|0||mark|10")
	f.Add("x|stale|0|-5")
	f.Fuzz(func(t *testing.T, reply string) {
		fields := strings.Split(reply, "|")
		entry, err := parseEntry(fields, nil)
		if err == nil && entry.State != node.Missing && string(entry.Value) != fields[5] {
			t.Fatalf("the value is %q in %q", entry.Value, reply)
		}
	})
}
