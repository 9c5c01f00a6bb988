package urlnorm

import (
	"net/url"
	"strings"
	"testing"
)

var spellings = map[string][]string{
	"http://example.com/": {
		"HTTP://EXAMPLE.com", "http://example.com:80", "http://example.com:/", "http://example.com:080/?",
		"http://user:p@ss@example.com./#top", "http://example.com/a/..", "http://example.com/../%2e/",
	},
	"https://example.com/":                    {"https://example.com:443"},
	"https://example.com:80/":                 {"https://example.com:80"},
	"http://example.com/?q":                   {"http://example.com?q#a?b"},
	"http://[2001:db8::1]:8080/":              {"http://[2001:DB8:0:0::1]:8080"},
	"http://xn--bcher-kva.example/":           {"http://Bücher.example"},
	"http://h/~A/caf%C3%A9%20x":               {"http://h/%7e%41/caf%c3%a9%20x", "http://h/~A/café x"},
	"http://h/a%2Fb%3Fc":                      {"http://h/a%2fb%3fc"},
	"http://h/a//b/":                          {"http://h/a//b/."},
	"http://h/100%25/%25zz/%254":              {"http://h/100%/%zz/%4"},
	"http://h/@me,you+1":                      {"http://h/%40me%2Cyou%2B1"},
	"http://h/?q=a%20b%2B":                    {"http://h/?q=a+b%2b", "http://h/?q=a b%2B"},
	"http://h/?a=2&a=1&b%5B%5D=x%26y%20z&c=/": {"http://h/?c=%2F&b[]=x%26y+z&%61=2&a=1"},
}

func TestSpellings(t *testing.T) {
	for want, others := range spellings {
		for _, raw := range append(others, want) {
			if got, err := Normalize(raw); got != want || err != nil {
				t.Errorf("Normalize(%q) = %q, %v; want %q", raw, got, err, want)
			}
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for raw, want := range map[string]string{
		"": "not absolute", "/path": "not absolute", "example.com/a": "not absolute", "ftp://h/": "not absolute",
		"/go?to=http://h/": "not absolute", "http:///a": "no host", "http://:80": "no host", "http://h:x/": "port",
		"http://h:65536/": "port", "http://[::1/": "IPv6", "http://[1.2.3.4]/": "IPv6", "http://a b/": "' ' in its host",
	} {
		if _, err := Normalize(raw); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Normalize(%q): error %v, want one with %q", raw, err, want)
		}
	}
}

func FuzzNormalize(f *testing.F) {
	for _, others := range spellings {
		for _, raw := range others {
			f.Add(raw)
		}
	}
	f.Fuzz(func(t *testing.T, raw string) {
		once, err := Normalize(raw)
		if err != nil {
			return
		}
		if twice, err := Normalize(once); twice != once || err != nil {
			t.Fatalf("%q became %q, and then %q, %v", raw, once, twice, err)
		}
		if _, err := url.Parse(once); err != nil {
			t.Fatalf("%q became %q: %v", raw, once, err)
		}
	})
}
