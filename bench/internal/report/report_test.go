package report

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

func sample() *Table {
	t := &Table{ID: "reads", Title: "Reads <fast> & slow", Unit: "M/s", Versus: true}
	for _, x := range []float64{9, 4, 2} {
		t.Add("hearsay", x)
		t.Add("otter", x/2)
	}
	return t
}

func TestTargets(t *testing.T) {
	table := sample()
	ratio := table.Median("hearsay") / table.Median("otter")
	table.Check("equal is enough", ratio, AtLeast, 2)
	table.Check("equal is not enough", ratio, Above, 2)
	table.Check("one rival did not run", table.Highest("otter", "bigcache"), AtMost, 100)

	var out strings.Builder
	table.Print(&out)
	missed := (&Report{Tables: []*Table{table}}).Summarize(&out)
	for _, want := range []string{"4 M/s  2 to 9", "hearsay is 2.00x this", "MISSED equal is not enough", "1 met, 1 missed"} {
		if missed != 1 || !strings.Contains(out.String(), want) {
			t.Errorf("missed %d, and no %q in:\n%s", missed, want, &out)
		}
	}
}

func TestChart(t *testing.T) {
	var svg struct {
		Texts []string `xml:"g>text"`
		Bars  []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"g>rect"`
	}
	if err := xml.Unmarshal([]byte(Chart([]*Table{sample()}, "a < b")), &svg); err != nil {
		t.Fatal(err)
	}
	if !slices.Contains(svg.Texts, sample().Title) || len(svg.Bars) != 2 || svg.Bars[0].Width != 2*svg.Bars[1].Width {
		t.Errorf("the chart is %+v", svg)
	}
}
