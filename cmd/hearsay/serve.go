package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/hearsay-cache/hearsay/cmd/hearsay/internal/demo"
	"github.com/hearsay-cache/hearsay/cmd/hearsay/internal/server"
	"github.com/spf13/cobra"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a node, with its API, its dashboard and optionally a caching proxy",
		Long: `Run a node until SIGTERM or Ctrl-C. SIGHUP reads the settings again.

Each flag is also a variable (--memory-limit is HEARSAY_MEMORY_LIMIT) and a key
of the --config file (memory_limit). A flag beats a variable, which beats the file.`,
		Example: `  # One node, on loopback
  hearsay serve --memory-limit 512MiB

  # A caching proxy
  hearsay serve --origin http://127.0.0.1:3000 --listen 127.0.0.1:8080

  # Two nodes on one machine
  hearsay serve --node-name a --cluster-bind 127.0.0.1:7946
  hearsay serve --node-name b --cluster-bind 127.0.0.1:7947 --api 127.0.0.1:7381 --join 127.0.0.1:7946`,
		Args: arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
	}
	sources := addSettingFlags(cmd)
	supervised := cmd.Flags().Bool(demo.SupervisedFlag, false, "stop when standard input ends")
	_ = cmd.Flags().MarkHidden(demo.SupervisedFlag) // The flag exists.
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, stop := context.WithCancel(cmd.Context())
		defer stop()
		if *supervised {
			go func() {
				_, _ = io.Copy(io.Discard, cmd.InOrStdin())
				stop()
			}()
		}
		// A log reader that has gone must not take the cache with it.
		signal.Ignore(syscall.SIGPIPE)
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		defer signal.Stop(reload)
		return server.Run(ctx, server.Options{Sources: sources(), Version: version(), Log: cmd.ErrOrStderr(), Reload: reload})
	}
	return cmd
}

func demoCommand() *cobra.Command {
	var options demo.Options
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run three nodes, a slow origin and some traffic on this machine",
		Long: `Run a cluster to look at: three hearsay processes that proxy a slow sample shop,
and a steady trickle of visitors. Everything stays on loopback, and ends with Ctrl-C.`,
		Example: "  hearsay demo\n  hearsay demo --rate 500 --duration 5m",
		Args:    arguments(0, 0), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), options, cmd.InOrStdin(), cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.Uint16Var(&options.APIPort, "api-port", 7380, "the first of three API ports; where one is taken, or for 0, any free port")
	flags.Uint16Var(&options.ProxyPort, "proxy-port", 8080, "the first of three proxy ports, likewise")
	flags.UintVar(&options.Rate, "rate", 150, "requests a second, on average")
	flags.DurationVar(&options.Duration, "duration", demo.DefaultDuration, "stop after this long")
	return cmd
}
