// Package report holds the results of a run, prints them and draws them.
// Nothing in it is safe for concurrent use.
package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"text/tabwriter"
)

// Report is the results of one run.
type Report struct {
	Command string   `json:"command"`
	Machine string   `json:"machine"`
	Date    string   `json:"date"`
	Tables  []*Table `json:"tables"`
}

// Table is one measure, taken of several contestants or under several conditions.
type Table struct {
	// ID names the table for the chart command.
	ID            string `json:"id"`
	Title         string `json:"title"`
	Unit          string `json:"unit"`
	LowerIsBetter bool   `json:"lower_is_better,omitempty"`
	// Versus is true if the rows are rivals, and the first is compared with the others.
	Versus bool    `json:"versus,omitempty"`
	Rows   []*Row  `json:"rows"`
	Checks []Check `json:"checks,omitempty"`
}

// Row is one sample for each round.
type Row struct {
	Name    string    `json:"name"`
	Samples []float64 `json:"samples"`
	Note    string    `json:"note,omitempty"`
}

// Relation is how a figure must compare with its target.
type Relation string

// The relations.
const (
	AtLeast Relation = "at least"
	AtMost  Relation = "at most"
	Above   Relation = "above"
	Under   Relation = "under"
)

// Check is a figure beside its target.
type Check struct {
	Name     string   `json:"name"`
	Value    float64  `json:"value"`
	Relation Relation `json:"relation"`
	Target   float64  `json:"target"`
}

// Met reports whether the figure meets its target.
func (c Check) Met() bool {
	switch c.Relation {
	case AtLeast:
		return c.Value >= c.Target
	case AtMost:
		return c.Value <= c.Target
	case Above:
		return c.Value > c.Target
	default:
		return c.Value < c.Target
	}
}

func (c Check) String() string {
	verdict := "MISSED"
	if c.Met() {
		verdict = "met   "
	}
	return fmt.Sprintf("%s %s: %s (%s %s)", verdict, c.Name, Number(c.Value), c.Relation, strconv.FormatFloat(c.Target, 'f', -1, 64))
}

// Add appends a sample to the named row, which it makes if need be.
func (t *Table) Add(name string, sample float64) *Row {
	i := slices.IndexFunc(t.Rows, func(r *Row) bool { return r.Name == name })
	if i < 0 {
		i, t.Rows = len(t.Rows), append(t.Rows, &Row{Name: name})
	}
	t.Rows[i].Samples = append(t.Rows[i].Samples, sample)
	return t.Rows[i]
}

// Median returns the median of the named row, or NaN if that contestant did not run.
func (t *Table) Median(name string) float64 {
	for _, r := range t.Rows {
		if r.Name == name {
			return Quantile(r.Samples, 0.5)
		}
	}
	return math.NaN()
}

// Highest returns the highest median among the named rows, or NaN unless all of them ran.
func (t *Table) Highest(names ...string) float64 {
	highest := math.Inf(-1)
	for _, name := range names {
		highest = max(highest, t.Median(name))
	}
	return highest
}

// Check records a figure and its target. NaN, the figure of a contestant that
// did not run, is left out.
func (t *Table) Check(name string, value float64, relation Relation, target float64) {
	if !math.IsNaN(value) && !math.IsInf(value, 0) {
		t.Checks = append(t.Checks, Check{name, value, relation, target})
	}
}

// Print writes each row's median and range, and the checks.
func (t *Table) Print(out io.Writer) {
	fmt.Fprintf(out, "\n%s [%s]\n", t.Title, t.ID)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for i, r := range t.Rows {
		median := Quantile(r.Samples, 0.5)
		var spread, ratio string
		if len(r.Samples) > 1 {
			spread = Number(slices.Min(r.Samples)) + " to " + Number(slices.Max(r.Samples))
		}
		if t.Versus && i > 0 && median > 0 {
			ratio = fmt.Sprintf("%s is %.2fx this", t.Rows[0].Name, Quantile(t.Rows[0].Samples, 0.5)/median)
		}
		fmt.Fprintf(w, "  %s\t%s %s\t%s\t%s\t%s\n", r.Name, Number(median), t.Unit, spread, ratio, r.Note)
	}
	_ = w.Flush()
	for _, c := range t.Checks {
		fmt.Fprintf(out, "  %s\n", c)
	}
}

// Summarize writes every check again, and returns how many were missed.
func (r *Report) Summarize(out io.Writer) (missed int) {
	var count int
	fmt.Fprintln(out, "\nTargets")
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, t := range r.Tables {
		for _, c := range t.Checks {
			fmt.Fprintf(w, "  %s\t%s\n", t.ID, c)
			count++
			if !c.Met() {
				missed++
			}
		}
	}
	_ = w.Flush()
	fmt.Fprintf(out, "%d met, %d missed\n", count-missed, missed)
	return missed
}

// Quantile interpolates between the two nearest samples. It returns NaN for none.
func Quantile(samples []float64, q float64) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(samples))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	low := int(whole)
	return sorted[low] + part*(sorted[min(low+1, len(sorted)-1)]-sorted[low])
}

// Number formats a figure with about three significant digits, and no exponent.
func Number(x float64) string {
	decimals := 3
	switch size := math.Abs(x); {
	case size >= 100 || x == math.Trunc(x):
		decimals = 0
	case size >= 10:
		decimals = 1
	case size >= 1:
		decimals = 2
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}
