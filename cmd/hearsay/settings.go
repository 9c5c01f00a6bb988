package main

import (
	"cmp"
	"os"
	"strings"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/spf13/cobra"
)

// settingFlag hands a flag's text to package config, which parses it.
type settingFlag struct {
	name, kind, fallback string
	given                map[string]string
}

func (f settingFlag) Type() string   { return f.kind }
func (f settingFlag) String() string { return cmp.Or(f.given[f.name], f.fallback) }

// Set adds to a list that is given twice. Otherwise the last flag wins.
func (f settingFlag) Set(text string) error {
	if earlier, twice := f.given[f.name]; twice && f.kind == "list" {
		text = earlier + "," + text
	}
	f.given[f.name] = text
	return nil
}

// addSettingFlags gives cmd a flag for each setting. The function returns the
// sources of the settings, once the flags are parsed.
func addSettingFlags(cmd *cobra.Command) func() config.Sources {
	flags := cmd.Flags()
	flags.SortFlags = false
	file := flags.StringP("config", "c", "", "read settings from this YAML or JSON `file` (or set HEARSAY_CONFIG)")
	_ = cmd.MarkFlagFilename("config", "yaml", "yml", "json") // The flag exists.

	given := map[string]string{}
	for _, setting := range config.Default().Settings() {
		value, help := settingFlag{flagName(setting.Name), setting.Kind, setting.Value, given}, setting.Help
		if setting.Secret {
			value.name, value.kind, help = value.name+"-file", "path", "a file with "+help
		}
		var choices []string
		if strings.Contains(value.kind, "|") && !strings.Contains(value.kind, "size") && !strings.Contains(value.kind, "number") {
			choices = strings.Split(value.kind, "|")
		}
		if value.kind == "bool" {
			value.fallback = "" // Help then shows no default, as for any switch.
		}
		flag := flags.VarPF(value, value.name, "", help)
		if value.kind == "bool" {
			flag.NoOptDefVal = "true"
		}
		if value.kind != "path" {
			completeWith(cmd, value.name, choices...)
		}
	}
	return func() config.Sources {
		return config.Sources{File: cmp.Or(*file, os.Getenv("HEARSAY_CONFIG")), Environ: os.Environ(), Flags: given}
	}
}

// completeWith makes the shell offer choices, and no file names, for a flag.
func completeWith(cmd *cobra.Command, flag string, choices ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)) // The flag exists.
}
