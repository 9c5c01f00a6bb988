package config

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const envPrefix = "HEARSAY_"

// notSettings matches the variables under our prefix that are not settings:
// the binary's own, and those that Kubernetes and Docker links inject for a
// service whose name starts with "hearsay".
var notSettings = regexp.MustCompile(
	`^HEARSAY_(CONFIG|NAME|ENV_.*|(.*_)?(PORT|SERVICE_HOST|SERVICE_PORT_.*|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?))$`)

// Sources are the places that Load reads. Flags beat Environ, which beats File.
type Sources struct {
	// File is the path of a YAML or JSON file; empty for none.
	File string
	// Environ is the environment, as from os.Environ. An empty variable counts as unset.
	Environ []string
	// Flags maps flag names, without the leading dashes, to their values.
	Flags map[string]string
}

// Loaded is the result of Load.
type Loaded struct {
	Config Config
	// Origins says where each setting came from, by name: "hearsay.yaml:3",
	// "HEARSAY_JOIN" or "--join". Settings left at their default are absent.
	Origins map[string]string
	// Warnings name what is allowed but probably a mistake: an empty file, or
	// a HEARSAY_ variable that means nothing.
	Warnings []string
}

// An entry is one setting as one source gave it.
type entry struct {
	name  string
	value input
	where string
	// dir is what a relative path in value is relative to; empty for the working directory.
	dir string
}

// Load reads the sources over the defaults, and validates the result. Its
// error has a line for each problem, with the place and the likely fix.
func Load(sources Sources) (Loaded, error) {
	loaded := Loaded{Config: Default(), Origins: map[string]string{}}
	table := loaded.Config.table()

	var file []entry
	if sources.File != "" {
		var err error
		if file, err = readFile(sources.File); err != nil {
			return Loaded{}, err
		}
	}
	var environ, flags []entry
	environ, loaded.Warnings = readEnviron(table, sources.Environ)
	if sources.File != "" && len(file) == 0 {
		loaded.Warnings = append(loaded.Warnings, sources.File+" holds no settings")
	}
	for _, name := range slices.Sorted(maps.Keys(sources.Flags)) {
		flags = append(flags, entry{name: name, value: input{text: sources.Flags[name]}, where: "--" + name})
	}

	// The strongest source goes first, so that a secret file which it overrides need not exist.
	var ps problems
	for _, entries := range [][]entry{flags, environ, file} {
		ps = append(ps, apply(table, entries, loaded.Origins)...)
	}
	if len(ps) == 0 {
		ps = loaded.Config.nodeProblems()
	}
	if len(ps) > 0 {
		return Loaded{}, ps.err(loaded.Origins)
	}
	return loaded, nil
}

// ValidateServer checks the settings that only the binary reads: those of the
// API and the proxy. An API address off loopback needs a token.
func (l Loaded) ValidateServer() error { return l.Config.serverProblems().err(l.Origins) }

// Patch sets the settings that a YAML or JSON document names, all or none. It
// reads no files and sets no secrets, though a secret may be given as "(hidden)",
// so that the output of MarshalJSON is a valid patch. It does not validate.
func (c *Config) Patch(document []byte) error {
	entries, err := parseDocument(document, func(line int) string { return fmt.Sprintf("line %d", line) })
	if err != nil {
		return err
	}
	next := c.Clone()
	table := next.table()
	var ps problems
	entries = slices.DeleteFunc(entries, func(e entry) bool {
		s, inFile, _ := find(table, e.name)
		if s.traits&secret == 0 {
			return false
		}
		unchanged := e.value.text == placeholder || !s.hidden() && e.value.text == "" && len(e.value.items) == 0
		ps.require(unchanged && !inFile, s.name, "cannot change while the node runs; restart it")
		return true
	})
	if ps = append(ps, apply(table, entries, map[string]string{})...); len(ps) > 0 {
		return ps.err(nil)
	}
	*c = next
	return nil
}

func readEnviron(table []setting, environ []string) (entries []entry, warnings []string) {
	for _, variable := range environ {
		key, value, _ := strings.Cut(variable, "=")
		name, ours := strings.CutPrefix(key, envPrefix)
		if !ours || strings.TrimSpace(value) == "" || notSettings.MatchString(key) {
			continue
		}
		if _, _, ok := find(table, name); ok {
			entries = append(entries, entry{name: name, value: input{text: value}, where: key})
			continue
		}
		warning := key + " is not a setting, and is ignored"
		if meant := suggest(table, name); meant != "" {
			warning += "; did you mean " + envPrefix + strings.ToUpper(meant) + "?"
		}
		warnings = append(warnings, warning)
	}
	return entries, warnings
}

// apply sets the entries of one source, except those that origins shows a
// stronger source to have set. It still checks the form of those.
func apply(table []setting, entries []entry, origins map[string]string) problems {
	var ps problems
	seen := map[string]entry{}
	for _, e := range entries {
		s, inFile, ok := find(table, e.name)
		if !ok {
			ps = append(ps, problem{where: e.where, cause: unknownSetting(table, e.name)})
			continue
		}
		if first, twice := seen[s.name]; twice {
			ps = append(ps, problem{e.where, s.name, fmt.Errorf("is given twice, first as %s at %s; keep one", first.name, first.where)})
			continue
		}
		seen[s.name] = e
		_, overridden := origins[s.name]
		if overridden && inFile {
			continue
		}
		if overridden {
			s, _, _ = find(new(Config).table(), s.name)
		}
		origin, err := e.setInto(s, inFile)
		if err != nil {
			ps = append(ps, problem{e.where, s.name, err})
		}
		if !overridden {
			origins[s.name] = origin
		}
	}
	return ps
}

// setInto sets s from e, and says where the value came from.
func (e entry) setInto(s setting, inFile bool) (origin string, err error) {
	if inFile || s.kind == "path" {
		if e.value.isList {
			return "", errors.New("takes one path, not a list")
		}
		if e.value.text = strings.TrimSpace(e.value.text); e.value.text != "" && !filepath.IsAbs(e.value.text) {
			e.value.text = filepath.Join(e.dir, e.value.text)
		}
	}
	if !inFile || e.value.text == "" {
		return e.where, s.set(e.value)
	}
	text, err := readText(e.value.text)
	if err != nil {
		return "", err
	}
	// A file of accepted secrets is empty between rotations. An empty secret is a mistake.
	if strings.TrimSpace(text) == "" && s.kind != "list" {
		return "", fmt.Errorf("the file %s is empty", e.value.text)
	}
	return e.value.text + " (" + e.where + ")", s.set(input{text: text})
}

func unknownSetting(table []setting, name string) error {
	if before, _, glued := strings.Cut(strings.ReplaceAll(name, "=", ":"), ":"); glued {
		// What follows may be a secret.
		return fmt.Errorf("write %q, with a colon and a space", strings.TrimSpace(before)+": value")
	}
	if meant := suggest(table, name); meant != "" {
		return fmt.Errorf("%q is not a setting; did you mean %s?", name, meant)
	}
	return fmt.Errorf("%q is not a setting; `hearsay config show` lists them", name)
}
