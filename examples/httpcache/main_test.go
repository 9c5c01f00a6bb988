package main

func Example() {
	main()
	// Output:
	// GET /                     Today: tea for 4  fwd=uri-miss
	// GET /tea                  Tea costs 4       fwd=uri-miss
	// GET /tea?utm_source=mail  Tea costs 4       hit
	// POST /sale                The sale is on    fwd=method
	// GET /                     Today: tea for 3  fwd=uri-miss
	// GET /tea                  Tea costs 3       fwd=uri-miss
}
