package field

import (
	"strings"
	"time"
)

// MaxDelta stands for any longer time (RFC 9111, section 1.2.2).
const MaxDelta = (1 << 31) * time.Second

// deltaSeconds parses delta-seconds. Malformed ones are 0.
func deltaSeconds(s string) time.Duration {
	n, _ := number(s, int64(MaxDelta/time.Second))
	return time.Duration(n) * time.Second
}

// number parses decimal digits, saturating at limit.
func number(s string, limit int64) (int64, bool) {
	var n int64
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return 0, false
		}
		n = min(min(n, limit/10+1)*10+int64(s[i]-'0'), limit)
	}
	return n, s != ""
}

// Age parses an Age field: its first member, or 0 if that is malformed (RFC
// 9111, section 5.1).
func Age(lines []string) time.Duration {
	for member := range Members(lines) {
		return deltaSeconds(member)
	}
	return 0
}

// Date parses a field that holds one HTTP-date, in any of its three forms and
// any letter case. A two-digit year is placed by now (RFC 9110, section 5.6.7).
func Date(lines []string, now time.Time) (time.Time, bool) {
	if len(lines) != 1 {
		return time.Time{}, false
	}
	s := strings.ToUpper(trim(lines[0]))
	if t, err := time.Parse("Mon, 02 Jan 2006 15:04:05 GMT", s); err == nil {
		return t, true
	}
	if t, err := time.Parse("Monday, 02-Jan-06 15:04:05 GMT", s); err == nil {
		latest := now.UTC().Year() + 50
		return t.AddDate(latest-(latest-t.Year()%100)%100-t.Year(), 0, 0), true
	}
	t, err := time.Parse(time.ANSIC, s)
	return t, err == nil
}
