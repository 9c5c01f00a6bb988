package field

import (
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func lines(s string) []string { return strings.Split(s, "\n") }
func seconds(n int64) Delta   { return Delta{time.Duration(n) * time.Second, true} }

var cacheControls = map[string]Directives{
	"MAX-AGE=5, Public\ns-maxage=\"007\"":   {MaxAge: seconds(5), SMaxAge: seconds(7), Public: true},
	"max-age=1, max-age=9":                  {MaxAge: seconds(1)},
	"max-age=-1, s-maxage=1.5, min-fresh":   {MaxAge: seconds(0), SMaxAge: seconds(0), MinFresh: seconds(0)},
	"max-age=99999999999999999999999":       {MaxAge: seconds(1 << 31)},
	"max-stale":                             {MaxStale: seconds(1 << 31)},
	`x="a\", no-store, max-age=9", private`: {Private: true},
	`x="open, private`:                      {Private: true},
	"max-age=60; private":                   {MaxAge: seconds(0), Private: true},
	`no-cache="a-b, c", private=d`:          {NoCacheFields: []string{"A-B", "C"}, PrivateFields: []string{"D"}},
	`no-cache="", private="x", private`:     {NoCache: true, Private: true, PrivateFields: []string{"X"}},
	"stale-while-revalidate=1,stale-if-error=2,,must-revalidate,proxy-revalidate,must-understand,no-transform,only-if-cached": {
		StaleWhileRevalidate: seconds(1), StaleIfError: seconds(2),
		MustRevalidate: true, ProxyRevalidate: true, MustUnderstand: true, NoTransform: true, OnlyIfCached: true,
	},
}

func TestCacheControl(t *testing.T) {
	for text, want := range cacheControls {
		if got := CacheControl(lines(text)); !reflect.DeepEqual(got, want) {
			t.Errorf("%q:\ngot  %+v\nwant %+v", text, got, want)
		}
	}
}

var targeted = map[string]*Directives{
	"max-age=1;p=2, max-age=9\nno-store": {MaxAge: seconds(9), NoStore: true},
	`max-age="9", private=?0, other=(1)`: {},
	`no-cache="a", private=(x)`:          {NoCacheFields: []string{"A"}, Private: true},
	"max-age=999999999999999":            {MaxAge: seconds(1 << 31)},
	"":                                   nil, "Max-Age=1": nil, "max-age =1": nil, "max-age=1,": nil,
}

func TestTargeted(t *testing.T) {
	for text, want := range targeted {
		if got, ok := Targeted(lines(text)); ok != (want != nil) || ok && !reflect.DeepEqual(got, *want) {
			t.Errorf("%q: got %+v, %v; want %+v", text, got, ok, want)
		}
	}
}

func TestAge(t *testing.T) {
	for text, want := range map[string]int64{"7": 7, "7, 9": 7, "7\n9": 7, "-7": 0, "7.0": 0, "7;a": 0, "": 0, "4294967296": 1 << 31} {
		if got := Age(lines(text)); got != seconds(want).Value {
			t.Errorf("%q: %v, want %d seconds", text, got, want)
		}
	}
}

var (
	now   = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	dates = map[string]int{ // to the year, or 0
		"Sun, 06 Nov 1994 08:49:37 GMT": 1994, "sun, 06 nov 1994 08:49:37 gmt": 1994, "Sun Nov  6 08:49:37 1994": 1994,
		"Sunday, 06-Nov-77 08:49:37 GMT": 1977, "Friday, 06-Nov-75 08:49:37 GMT": 2075,
		"Sun, 06 Nov 1994 08:49:37 PST": 0, "Sunday, 06-Nov-94 08:49:37 CET": 0, "0": 0, "": 0,
		"Sun, 06 Nov 1994 08:49:37 GMT\nSun, 06 Nov 1994 08:49:37 GMT": 0,
	}
)

func TestDate(t *testing.T) {
	for text, year := range dates {
		if got, ok := Date(lines(text), now); ok != (year != 0) || ok && !got.Equal(time.Date(year, 11, 6, 8, 49, 37, 0, time.UTC)) {
			t.Errorf("%q: %v, %v; want the year %d", text, got, ok, year)
		}
	}
}

func TestListsETag(t *testing.T) {
	for _, tc := range []struct {
		list, etag string
		want       bool
	}{
		{`"a", W/"b"`, `"b"`, true}, {"\"a\"\n\"b\"", `W/"b"`, true}, {`"a\", "b"`, `"b"`, true}, {`"a,b"`, `"a,b"`, true},
		{"*", "", true}, {"bare", "bare", true},
		{`"a,*,b"`, `"x"`, false}, {`"a"`, `"A"`, false}, {`"a"`, "", false}, {"W/", "", false}, {`"a`, `"a"`, false},
	} {
		if got := ListsETag(lines(tc.list), tc.etag); got != tc.want {
			t.Errorf("%s in %s: %v", tc.etag, tc.list, got)
		}
	}
}

var rangeSets = map[string][]Range{ // of 100 bytes; nil if ignored
	"bytes=0-0": {{0, 1}}, "BYTES=90-": {{90, 10}}, "bytes=-1000": {{0, 100}}, "bytes=50-59, ,0-9,200-": {{50, 10}, {0, 10}},
	"bytes=99-99999999999999999999999": {{99, 1}}, "bytes=100-": {}, "bytes=-0": {},
	"bytes=5-4": nil, "bytes=": nil, "bytes=-": nil, "bytes=1": nil, "bytes=+1-2": nil, "pages=1-2": nil, "bytes=0-,0-0": nil,
	"bytes=0-0\nbytes=1-1": nil, "bytes=" + strings.Repeat("0-0,", maxRanges+1): nil,
}

func TestRanges(t *testing.T) {
	for text, want := range rangeSets {
		if got, ok := Ranges(lines(text), 100); ok != (want != nil) || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v; want %v", text, got, ok, want)
		}
	}
}

func TestSelecting(t *testing.T) {
	for _, tc := range []struct {
		name, a, b string
		same       bool
	}{
		{"Foo", "1, 2", "1\n2", true}, {"Foo", "1,2", "2,1", false}, {"Foo", "a", "A", false}, {"Foo", `"a, b"`, `"a,b"`, false},
		{"Accept-Language", "en-US,de ; Q=0.50", "DE;q=0.5, en-us;q=1", true}, {"Accept-Language", "en,de;q=0.5", "de,en;q=0.5", false},
		{"User-Agent", "a (b, c)", "a (b,c)", false}, {"Cookie", "a=1; b=2", "a=1\nb=2", true}, {"Cookie", "a=1, 2", "a=1,2", false},
		{"Foo", strings.Repeat("x", 999) + "a", strings.Repeat("x", 999) + "b", false},
	} {
		if a, b := Selecting(tc.name, lines(tc.a)), Selecting(tc.name, lines(tc.b)); (a == b) != tc.same {
			t.Errorf("%s: %q became %q, and %q became %q", tc.name, tc.a, a, tc.b, b)
		}
	}
	if Selecting("Foo", nil) == Selecting("Foo", []string{""}) {
		t.Error("an absent field matches an empty one")
	}
}

func TestAcceptsGzip(t *testing.T) {
	for text, want := range map[string]bool{
		"GZIP": true, "br, x-gzip;q=0.1": true, "*": true, "": false, "br": false, "gzip;q=0, *": false, "*, gzip; q=0.000": false, "*;q=0": false, "gzip;q=NaN": false,
	} {
		if AcceptsGzip(lines(text)) != want {
			t.Errorf("%q: want %v", text, want)
		}
	}
}

func TestGroups(t *testing.T) {
	for text, want := range map[string][]string{`"a b";p, token, "c\"d"`: {"a b", `c"d`}, "\"a\"\n\"b\"": {"a", "b"}, `"a", "open`: nil} {
		if got := Groups(lines(text)); !slices.Equal(got, want) {
			t.Errorf("%q: %q", text, got)
		}
	}
}

func TestForwarding(t *testing.T) {
	for name, want := range map[string]Forwarding{
		"X-Forwarded-Host": AboutTarget, "X_forwarded_host": AboutTarget, "Forwarded": AboutTarget,
		"X-Forwarded-For": AboutClient, "X-Forwarded-User": AboutClient, "X-Request-Id": NotForwarding, "From": NotForwarding,
	} {
		if got := ForwardingKind(name); got != want {
			t.Errorf("%s: %d, want %d", name, got, want)
		}
	}
	if got := ForwardedTarget(lines(`For="[::1]";proto=https, by=x;host=a`)); got != "proto=https;host=a" {
		t.Errorf("got %q", got)
	}
}

func TestRemoveHopByHop(t *testing.T) {
	h := Canonical(http.Header{"connection": {"close, x-hop"}, "X-HOP": {"1"}, "Keep-Alive": {"1"}, "X-End": {"1"}})
	if RemoveHopByHop(h); !reflect.DeepEqual(h, http.Header{"X-End": {"1"}}) {
		t.Errorf("left %v", h)
	}
}
