package sqlrecord

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Tags lists what the server answered to the statements of one message. Past the first few, those of one verb are added up, so that many reads cannot push out a write.
type Tags struct {
	first []string
	rest  []total
}

type total struct {
	verb        string
	times, rows uint64
}

// Add adds a tag such as "UPDATE 3" or "ERROR 23505".
func (o *Tags) Add(tag string) {
	const listed, maxVerbs, maxTag = 8, 256, 64
	tag = strings.ToValidUTF8(tag[:min(len(tag), maxTag)], "?")
	if len(o.first) < listed {
		o.first = append(o.first, tag)
		return
	}
	verb, rows := tag, uint64(0)
	if !strings.HasPrefix(tag, "ERROR") {
		verb = strings.TrimRight(tag, " 0123456789")
		rows, _ = strconv.ParseUint(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64) // most tags have no count
	}
	i := slices.IndexFunc(o.rest, func(t total) bool { return t.verb == verb })
	if i < 0 && len(o.rest) < maxVerbs {
		i, o.rest = len(o.rest), append(o.rest, total{verb: verb})
	}
	if i >= 0 {
		o.rest[i].times++
		o.rest[i].rows += rows
	}
}

func (o *Tags) String() string {
	all := slices.Clone(o.first)
	for _, t := range o.rest {
		words := t.verb
		if t.rows > 0 {
			words += fmt.Sprint(" ", t.rows)
		}
		if t.times > 1 {
			words += fmt.Sprintf(" in %d statements", t.times)
		}
		all = append(all, words)
	}
	return strings.Join(all, "; ")
}
