package main

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/hearsay-cache/hearsay/cmd/hearsay/internal/server"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/spf13/cobra"
)

func configCommand() *cobra.Command {
	cmd := parentCommand("config", "Check or show the settings that serve would use")
	check := settingsCommand("check", "Check the settings without starting a node", printChecked)
	check.Example = "  hearsay config check hearsay.yaml"
	show := settingsCommand("show", "Show each setting's value and where it came from, secrets hidden", printSettings)
	show.Example = "  hearsay config show hearsay.yaml\n  HEARSAY_MEMORY_LIMIT=2GB hearsay config show --json"
	cmd.AddCommand(check, show)
	return cmd
}

// settingsCommand returns a command that reads the settings as serve does, and prints something of them.
func settingsCommand(name, short string, report func(*printer, config.Loaded) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " [FILE]", Short: short, Args: arguments(0, 1)}
	out := addOutputFlag(cmd)
	flagSources := addSettingFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		sources := flagSources()
		if len(args) == 1 && cmd.Flags().Changed("config") {
			return fmt.Errorf("give the file once: %s, or --config %s", args[0], sources.File)
		} else if len(args) == 1 {
			sources.File = args[0]
		}
		loaded, err := server.Check(sources)
		if err != nil {
			return err
		}
		for _, warning := range loaded.Warnings {
			cmd.PrintErrln("hearsay: warning:", printable(warning))
		}
		return report(out, loaded)
	}
	return cmd
}

func printChecked(out *printer, loaded config.Loaded) error {
	if out.json {
		return printJSON(out, struct {
			Valid    bool     `json:"valid"`
			Warnings []string `json:"warnings"`
		}{true, append([]string{}, loaded.Warnings...)})
	}
	return out.line("The settings are valid.")
}

func printSettings(out *printer, loaded config.Loaded) error {
	rows := [][]string{{"SETTING", "VALUE", "FROM"}}
	origins := map[string]string{}
	for _, setting := range loaded.Config.Settings() {
		origins[setting.Name] = cmp.Or(loaded.Origins[setting.Name], "default")
		rows = append(rows, []string{setting.Name, cmp.Or(setting.Value, "-"), origins[setting.Name]})
	}
	if out.json {
		return printJSON(out, struct {
			Settings config.Config     `json:"settings"`
			From     map[string]string `json:"from"`
		}{loaded.Config, origins})
	}
	return out.table(rows)
}

func keygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "keygen",
		Short:   "Print a random secret, for cluster_secret or api_token",
		Example: "  (umask 077; hearsay keygen > cluster-secret)",
		Args:    arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		// Hexadecimal needs no quotes in YAML, a shell or a URL.
		key := make([]byte, 32)
		rand.Read(key)
		if out.json {
			return printJSON(out, map[string]string{"secret": hex.EncodeToString(key)})
		}
		return out.line(hex.EncodeToString(key))
	}
	return cmd
}

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  hearsay version --json",
		Args: arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	out := addOutputFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		platform := runtime.GOOS + "/" + runtime.GOARCH
		if out.json {
			return printJSON(out, map[string]string{"version": version(), "go": runtime.Version(), "platform": platform})
		}
		return out.line(fmt.Sprintf("hearsay %s (%s, %s)", version(), runtime.Version(), platform))
	}
	return cmd
}

// version is what the go command stamped: a tag, or a commit and its date.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
