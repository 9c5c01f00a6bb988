package jsonbytes

import (
	"encoding/json"
	"testing"
)

func FuzzString(f *testing.F) {
	for _, seed := range []string{"key", "\xff", "\ufffd", `\ufffd`, "\\\ufffd<"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var back String
		data, _ := json.Marshal(String(text))
		if err := json.Unmarshal(data, &back); err != nil || string(back) != text {
			t.Errorf("%q came back from %s as %q, %v", text, data, back, err)
		}
	})
}
