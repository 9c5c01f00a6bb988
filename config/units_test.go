package config

import (
	"strings"
	"testing"
	"time"
)

func TestParseLimit(t *testing.T) {
	for want, forms := range map[Limit][]string{
		Bytes(512 << 20):   {"512MiB", "512Mi", "512 mib", "512\u00a0MIB", "536870912", "536_870_912", "5.36870912e+08", "0.5GiB", "536870912 bytes"},
		Bytes(512_000_000): {"512MB", "512 MB", "512m", "512M", "0.512gb"},
		Bytes(3 << 29):     {"1.5GiB", "1536Mi"},
		Bytes(1 << 20):     {"1MiB", "1048576"},
		Fraction(0.9):      {"0.9", ".9", "90%", "90 %", "90.0%"},
		Fraction(0.07):     {"7%", "0.07"},
		Fraction(1):        {"100%"},
	} {
		for _, form := range append(forms, want.String()) {
			if got, err := ParseLimit(form); got != want || err != nil {
				t.Errorf("ParseLimit(%q) = %v, %v; want %v", form, got, err, want)
			}
		}
	}
}

func TestParseLimitNamesTheFix(t *testing.T) {
	for text, want := range map[string][]string{
		"1": {"100%", "1GiB"}, "1.0": {"100%"}, "90": {"90%", "0.9", "90MiB"}, "512": {"512MiB"},
		"1,500MB": {`"1500MB"`, `"1.500MB"`}, "0,9": {`"0.9"`}, "1 500 MB": {"separator"},
		"0": {"more than 0"}, "0%": {"more than 0"}, "120%": {"at most 100%"}, "-1GB": {"negative"},
		"512KB": {"1MiB"}, "512 megs": {"unknown unit", "MiB"}, "9EB": {"too large"}, "NaN": {"not a number"}, "": {"no value"},
	} {
		_, err := ParseLimit(text)
		wantError(t, text, err, want...)
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "200ms": 200 * time.Millisecond, "200 MS": 200 * time.Millisecond, "1.5s": 1500 * time.Millisecond,
		"5M": 5 * time.Minute, "5 min": 5 * time.Minute, "1h 30m": 90 * time.Minute, "7 days": 168 * time.Hour, "20 Seconds": 20 * time.Second,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"20": "20s for seconds", "1m30": "no unit", "1,5s": "ambiguous", "-1s": "negative", "3 fortnights": "unknown unit",
		"soon": "not a duration", "00:00:20": "not a duration", "1.2.3s": "not a duration", "200000d": "too long",
	} {
		_, err := ParseDuration(text)
		wantError(t, text, err, want)
	}
}

func wantError(t *testing.T, about string, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("%q: got error %v, want one with %q", about, err, part)
		}
	}
}

// Whatever parses prints in a form that parses to the same.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"512MiB", "12.5 %", "1h30m", "1,500MB", "2.6e8", "all", "10.0.0.0/8, ::1", "1.000"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, second := Default(), Default()
		again := second.table()
		for i, s := range first.table() {
			if s.set(input{text: text}) != nil {
				continue
			}
			if err := again[i].set(input{text: s.text()}); err != nil || again[i].text() != s.text() {
				t.Errorf("%s: %q prints as %q, which reads as %q, %v", s.name, text, s.text(), again[i].text(), err)
			}
		}
		if first.MemoryLimit != second.MemoryLimit {
			t.Errorf("%q: the limit %#v came back as %#v", text, first.MemoryLimit, second.MemoryLimit)
		}
	})
}
