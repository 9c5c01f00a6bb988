package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

var (
	// The exponent is for templating tools, which print 268435456 as 2.68435456e+08.
	quantityPattern     = regexp.MustCompile(`^\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z%]*)$`)
	durationPartPattern = regexp.MustCompile(`^\s*(\d+\.?\d*|\.\d+)\s*([a-zµμ]*)`)
	separatorPattern    = regexp.MustCompile(`\d([,' ])\d`)
)

// fold lower-cases text, and turns every kind of space into a plain one.
func fold(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) {
			return ' '
		}
		return unicode.ToLower(r)
	}, text))
}

// checkNumber refuses what no number may be, whatever its unit.
func checkNumber(text string) error {
	folded := fold(text)
	switch match := separatorPattern.FindStringSubmatch(folded); {
	case folded == "":
		return errors.New("has no value")
	case folded[0] == '-':
		return fmt.Errorf("%q is negative", text)
	case match == nil:
		return nil
	case match[1] != ",":
		return fmt.Errorf("%q has a separator between its digits: leave it out", text)
	case strings.Count(text, ",") > 1:
		return fmt.Errorf("%q has commas: write %q", text, strings.ReplaceAll(text, ",", ""))
	case strings.HasPrefix(folded, "0,"):
		return fmt.Errorf("%q has a decimal comma: write %q", text, strings.ReplaceAll(text, ",", "."))
	default:
		return fmt.Errorf("the comma in %q is ambiguous: write %q or %q",
			text, strings.ReplaceAll(text, ",", ""), strings.ReplaceAll(text, ",", "."))
	}
}

// splitQuantity splits "1.5 GiB" into "1.5" and "gib".
func splitQuantity(text string) (number, unit string, err error) {
	if err := checkNumber(text); err != nil {
		return "", "", err
	}
	match := quantityPattern.FindStringSubmatch(strings.ReplaceAll(fold(text), "_", ""))
	if match == nil {
		return "", "", fmt.Errorf("%q is not a number", text)
	}
	return match[1], match[2], nil
}

// parseSize reads a count of bytes. Units with an i are powers of 1024 and the
// others powers of 1000, as in Kubernetes, but in any letter case.
func parseSize(text string) (int64, error) {
	number, unit, err := splitQuantity(text)
	if err != nil {
		return 0, fmt.Errorf("%w; a size looks like 32MiB", err)
	}
	if unit == "byte" || unit == "bytes" {
		unit = "b"
	}
	scale, err := humanize.ParseBytes("1" + unit)
	if err != nil {
		return 0, fmt.Errorf("%q has the unknown unit %q; use B, KB, MB, GB or TB, or KiB, MiB, GiB or TiB", text, unit)
	}
	value, _ := strconv.ParseFloat(number, 64)
	size := value * float64(scale)
	if size > 1<<53 {
		return 0, fmt.Errorf("%q is too large", text)
	}
	if scale == 1 && size != math.Trunc(size) {
		return 0, fmt.Errorf("%q is not a whole number of bytes; add a unit, as in %sMiB", text, number)
	}
	return int64(math.Round(size)), nil
}

// formatSize prints n exactly, in the unit that needs the fewest digits.
func formatSize(n int64) string {
	best, unit := n, "B"
	for _, name := range []string{"KiB", "MiB", "GiB", "TiB", "KB", "MB", "GB", "TB"} {
		scale, _ := humanize.ParseBytes("1" + name)
		if size := int64(scale); n%size == 0 && n/size < best {
			best, unit = n/size, name
		}
	}
	return strconv.FormatInt(best, 10) + unit
}

func parseCount(text string) (int, error) {
	number, unit, err := splitQuantity(text)
	if err != nil {
		return 0, err
	}
	value, _ := strconv.ParseFloat(number, 64)
	switch _, decimals, _ := strings.Cut(number, "."); {
	case unit != "" || value != math.Trunc(value):
		return 0, fmt.Errorf("%q is not a whole number", text)
	case decimals == "000":
		return 0, fmt.Errorf("the point in %q is ambiguous: write %s or %.0f", text, strings.Replace(number, ".", "", 1), value)
	case value > math.MaxInt32:
		return 0, fmt.Errorf("%q is too large", text)
	}
	return int(value), nil
}

// ParseDuration reads a duration that is not negative: "200ms", "1h30m",
// "5 min", "7 days", in any letter case. Only 0 may go without a unit.
func ParseDuration(text string) (time.Duration, error) {
	if err := checkNumber(text); err != nil {
		return 0, fmt.Errorf("%w; a duration looks like 200ms, 30s or 5m", err)
	}
	var total time.Duration
	for rest := fold(text); rest != ""; {
		match := durationPartPattern.FindStringSubmatch(rest)
		if match == nil || match[2] == "" && match[0] != rest {
			return 0, fmt.Errorf("%q is not a duration; write one such as 200ms, 30s or 5m", text)
		}
		number, unit := match[1], match[2]
		rest = rest[len(match[0]):]
		if unit == "" && strings.Trim(number, "0.") != "" {
			return 0, fmt.Errorf("%[1]q has no unit; write %[2]ss for seconds, %[2]sms for milliseconds or %[2]sm for minutes",
				text, strings.TrimSpace(text))
		}
		goUnit, times := durationUnit(unit)
		if times == 0 {
			return 0, fmt.Errorf("%q has the unknown unit %q; use ms, s, m, h or d", text, unit)
		}
		part, err := time.ParseDuration(number + goUnit)
		if err != nil || part > (math.MaxInt64-total)/time.Duration(times) {
			return 0, fmt.Errorf("%q is too long", text)
		}
		total += part * time.Duration(times)
	}
	return total, nil
}

// durationUnit returns a unit as a multiple of one that package time knows, or 0 times.
func durationUnit(unit string) (goUnit string, times int64) {
	switch unit {
	case "ns", "us", "µs", "μs":
		return unit, 1
	case "ms", "msec", "millis", "millisecond", "milliseconds":
		return "ms", 1
	case "", "s", "sec", "secs", "second", "seconds":
		return "s", 1
	case "m", "min", "mins", "minute", "minutes":
		return "m", 1
	case "h", "hr", "hrs", "hour", "hours":
		return "h", 1
	case "d", "day", "days":
		return "h", 24
	}
	return "", 0
}

// formatDuration prints "5m" where package time prints "5m0s".
func formatDuration(d time.Duration) string {
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

func parseBool(text string) (bool, error) {
	switch fold(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}
