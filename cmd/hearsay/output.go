package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
)

// printer writes a command's result: for people, or with --json for scripts.
type printer struct {
	cmd  *cobra.Command
	json bool
}

func addOutputFlag(cmd *cobra.Command) *printer {
	p := &printer{cmd: cmd}
	cmd.Flags().BoolVar(&p.json, "json", false, "print JSON")
	return p
}

func printJSON[T any](p *printer, value T) error {
	encoder := json.NewEncoder(p.cmd.OutOrStdout())
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func (p *printer) line(text string) error {
	_, err := fmt.Fprintln(p.cmd.OutOrStdout(), printable(text))
	return err
}

func (p *printer) table(rows [][]string) error {
	w := tabwriter.NewWriter(p.cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = printable(row[i])
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	return w.Flush()
}

// printable escapes what a terminal would act on, as keys and names are anyone's bytes.
func printable(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func count[T int | int64 | uint64](n T) string { return humanize.Comma(int64(n)) }
