package text

import (
	"cmp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Similar returns up to limit of the names that someone may have meant by a folded one, likeliest first.
func Similar(typed string, names []string, limit int) (similar []string) {
	const longestName = 100
	if typed == "" || len(typed) > longestName {
		return nil
	}
	distances := map[string]int{}
	for _, name := range names {
		distance := levenshtein.ComputeDistance(typed, name)
		if distance <= min(2, len(typed)/2) || strings.Contains(name, typed) {
			distances[name], similar = distance, append(similar, name)
		}
	}
	slices.SortStableFunc(similar, func(a, b string) int { return cmp.Compare(distances[a], distances[b]) })
	return similar[:min(len(similar), limit)]
}

// HasWords reports whether each of the words in a query is somewhere in s, in any letter case.
func HasWords(s, query string) bool {
	s = Searchable(s)
	return !slices.ContainsFunc(strings.Fields(Searchable(query)), func(word string) bool { return !strings.Contains(s, word) })
}
