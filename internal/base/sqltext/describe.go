package sqltext

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// A Description says what one statement of a shape is about, as far as its words show. The shape may be of either dialect.
// It is for a person's summary. No decision about access or the record depends on it.
type Description struct {
	// Verb is its first word in lower case, or "" if that is no verb of SQL.
	Verb    string
	Changes []Change
	// Reads lists the tables that it reads from.
	Reads []string
	// Write is as in [Statement]. It may be set with no Changes, as for a call of a function.
	Write bool
	// IsCut means that the shape lacks the rest of the statement.
	IsCut bool
}

// A Change is what a statement does to one object.
type Change struct {
	// Verb is insert, upsert, update, delete, merge, copy, truncate, create, alter, drop, grant or revoke.
	Verb string
	// Kind is the kind of object, such as "table" or "role". For a grant or a revoke, Object is the role.
	Kind, Object string
	// IsCounted means that the statement's command tag has this change's number of rows.
	IsCounted bool
	// LacksWhere is set for an update or a delete of every row.
	LacksWhere bool
}

var cutNote = regexp.MustCompile(` ?\[cut: [^\[\]]*\]$`)

// Describe returns a description of each statement in a shape, and whether the shape was cut.
func Describe(shape string) (statements []Description, isCut bool) {
	whole := shape
	if strings.HasSuffix(shape, "]") {
		shape = cutNote.ReplaceAllString(shape, "")
	}
	isCut = len(shape) < len(whole)
	var (
		l       = lexer{Dialect: Dialect{PlainEncoding: true}, sql: shape}
		current words
		does    effect
		depth   int
	)
	for {
		t := l.nextInShape()
		text := l.text(t)
		if t.kind == end || t.open || (text == ";" && depth == 0 && !does.hasBody) {
			if len(current) > 0 {
				statements = append(statements, current.describe(does, isCut && t.kind == end))
			}
			if text != ";" {
				return statements, isCut || does.hasBody // the statements after a body cannot be told from those in it
			}
			current, does = current[:0], effect{}
			continue
		}
		if text == "?" {
			t.kind = quotedText
		}
		does.add(t.kind, text, text)
		does.hasBody = does.hasBody || (t.kind == word && current.startsBody(nameOf(text)))
		if text == ")" {
			depth = max(depth-1, 0)
		}
		current = append(current, wordOf(t.kind, text, depth))
		if text == "(" {
			depth++
		}
	}
}

// nextInShape also takes MySQL's quoted names.
func (l *lexer) nextInShape() token {
	t := l.next()
	if l.text(t) == "`" {
		l.at = t.from
		l.quotedName(&t)
		t.to = l.at
	}
	return t
}

// startsBody reports whether the next word begins a compound statement of MySQL's, which holds others.
func (ws words) startsBody(next string) bool {
	if len(ws) == 0 {
		return slices.Contains([]string{"if", "case", "loop", "while", "repeat", "for"}, next)
	}
	isRoutine := func(w describedWord) bool {
		return slices.Contains([]string{"procedure", "function", "trigger", "event"}, w.keyword)
	}
	return (next == "not" && ws.is(len(ws)-1, "begin") && len(ws) == 1) || (next == "begin" && ws.is(0, "create") && slices.ContainsFunc(ws, isRoutine))
}

// A describedWord is a token. A bracket has the depth of what is around it.
type describedWord struct {
	// keyword is a symbol, or an unquoted word in lower case. name is set for any word, quoted or not.
	keyword, name string
	depth         int
}

func wordOf(k kind, text string, depth int) describedWord {
	switch k {
	case word:
		name := nameOf(text)
		return describedWord{name, name, depth}
	case quotedName:
		return describedWord{name: cmp.Or(nameOf(text), unreadableName), depth: depth}
	default:
		return describedWord{keyword: text, depth: depth}
	}
}

type words []describedWord

// at returns the zero word outside of the statement.
func (ws words) at(i int) describedWord {
	if i < 0 || i >= len(ws) {
		return describedWord{}
	}
	return ws[i]
}

func (ws words) is(i int, keywords ...string) bool {
	return slices.Contains(keywords, ws.at(i).keyword)
}

func (ws words) skip(i int, keywords ...string) int {
	for ws.is(i, keywords...) {
		i++
	}
	return i
}

// nameAt returns the name that begins at i, with its schema, and where it ends. It returns "" if there is none.
func (ws words) nameAt(i int) (name string, next int) {
	i = ws.skip(i, "only")
	name = ws.at(i).name
	for name != "" && ws.is(i+1, ".") && ws.at(i+2).name != "" {
		i += 2
		name += "." + ws[i].name
	}
	return strings.TrimPrefix(name, "public."), i + 1
}

func (ws words) namesAt(i int) (names []string) {
	for {
		name, next := ws.nameAt(i)
		if name == "" {
			return names
		}
		names = append(names, name)
		if !ws.is(next, ",") {
			return names
		}
		i = next + 1
	}
}

func (ws words) describe(does effect, isCut bool) Description {
	d := Description{Write: does.hasBody || (does.command(false).Write && !ws.is(0, "use", "desc", "describe", "unlock")), IsCut: isCut}
	if verbs[does.verb] || mysqlVerbs[does.verb] {
		d.Verb = does.verb
	}
	switch d.Verb {
	case "select", "with", "table", "values", "insert", "replace", "update", "delete", "merge", "declare":
		d.Changes, d.Reads = ws.rowChanges(isCut), ws.reads()
	case "copy":
		d.Changes, d.Reads = ws.copied(does, isCut)
	case "load":
		if into := slices.IndexFunc(ws, func(w describedWord) bool { return w.keyword == "into" }); into > 0 {
			d.Changes = changesOf("copy", "table", ws.namesAt(ws.skip(into+1, "table")))
		}
	case "rename":
		d.Changes = ws.renamed()
	case "set":
		d.Changes = ws.globalChanges()
		d.Write = d.Write || d.Changes != nil
	case "truncate":
		d.Changes = changesOf(d.Verb, "table", ws.namesAt(ws.skip(1, "table")))
	case "create", "alter", "drop":
		d.Changes = ws.definitions()
		if !does.hasBody {
			d.Reads = ws.reads()
		}
	case "grant", "revoke":
		to := slices.IndexFunc(ws, func(w describedWord) bool { return w.depth == 0 && (w.keyword == "to" || w.keyword == "from") })
		if to > 0 {
			d.Changes = changesOf(d.Verb, "role", ws.rolesAt(ws.skip(to+1, "group")))
		}
	}
	return d
}

// UnnamedAccount stands for one whose name is a literal, as MySQL's usually are.
const UnnamedAccount = "(its name is only in the recording)"

func (ws words) rolesAt(i int) []string {
	if ws.is(i, "?") {
		return []string{UnnamedAccount}
	}
	return ws.namesAt(i)
}

func (ws words) renamed() []Change {
	if ws.is(1, "user") {
		return changesOf("alter", "role", ws.rolesAt(2))
	}
	var tables []string
	for i := range ws {
		if name, next := ws.nameAt(i + 1); ws.is(i, "table", ",") && ws.is(next, "to") {
			tables = append(tables, name)
		}
	}
	return changesOf("alter", "table", tables)
}

// globalChanges finds what a SET of MySQL's changes beyond its own connection.
func (ws words) globalChanges() (changes []Change) {
	if ws.is(1, "password") {
		return changesOf("alter", "role", []string{UnnamedAccount})
	}
	for i := range ws {
		if name := ws.at(ws.skip(i+1, ".")).name; name != "" && ws.is(i, "global", "persist", "persist_only") && ws.is(ws.skip(i+1, ".")+1, "=") {
			changes = append(changes, Change{Verb: "alter", Kind: "setting", Object: name})
		}
	}
	return changes
}

func changesOf(verb, kind string, objects []string) (changes []Change) {
	for _, object := range objects {
		changes = append(changes, Change{Verb: verb, Kind: kind, Object: object})
	}
	return changes
}

// rowChanges finds an insert, update, delete or merge at the start, after a WITH, or inside one.
func (ws words) rowChanges(isCut bool) (changes []Change) {
	for i, w := range ws {
		if !ws.is(i, "insert", "replace", "update", "delete", "merge") || (i > 0 && !ws.is(i-1, "(", ")")) {
			continue
		}
		first := ws.skip(i+1, "low_priority", "high_priority", "delayed", "quick", "ignore")
		name, next := ws.nameAt(ws.skip(first, "into", "from"))
		// MySQL can change several tables at once, and may know them only by an alias there.
		if name == "" || (ws.is(i, "delete") && !ws.is(first, "from")) || (ws.is(i, "update", "delete") && ws.joinsBeforeItsClauses(next)) {
			continue
		}
		c := Change{Verb: w.keyword, Kind: "table", Object: name, IsCounted: w.depth == 0}
		c.LacksWhere = ws.is(i, "update", "delete") && !isCut && !ws.has(next, w.depth, "where")
		switch {
		case c.Verb == "replace" || (c.Verb == "insert" && ws.has(next, w.depth, "duplicate", "key")):
			c.Verb, c.IsCounted = "upsert", false // MySQL counts a row twice if it was there
		case c.Verb == "insert" && ws.has(next, w.depth, "do", "update"):
			c.Verb = "upsert"
		}
		changes = append(changes, c)
	}
	return changes
}

// joinsBeforeItsClauses reports whether another table follows the one that ends at i, and any alias of it.
func (ws words) joinsBeforeItsClauses(i int) bool {
	joins := func(i int) bool {
		return ws.is(i, ",", "join", "inner", "left", "right", "cross", "natural", "straight_join")
	}
	i = ws.skip(i, "as")
	return joins(i) || (!ws.is(i, "set", "where", "using", "returning") && joins(i+1))
}

// has reports whether one keyword, or two in a row, stand in the rest of a clause at this depth.
func (ws words) has(from, depth int, keywords ...string) bool {
	for i := from; i < len(ws) && ws[i].depth >= depth; i++ {
		if ws[i].depth == depth && ws.is(i, keywords[0]) && ws.is(i+len(keywords)-1, keywords[len(keywords)-1]) {
			return true
		}
	}
	return false
}

func (ws words) copied(does effect, isCut bool) (changes []Change, reads []string) {
	switch name, _ := ws.nameAt(1); {
	case name == "":
		return ws.rowChanges(isCut), ws.reads()
	case does.direction == "from":
		return []Change{{Verb: "copy", Kind: "table", Object: name, IsCounted: true}}, nil
	default:
		return nil, []string{name}
	}
}

var (
	objectKinds = set(`table index view sequence schema database function procedure trigger role user group extension type domain policy rule
		publication subscription server tablespace system`)
	definitionModifiers = []string{"or", "replace", "temp", "temporary", "unlogged", "unique", "materialized", "recursive", "foreign", "constraint", "event"}
)

func (ws words) definitions() []Change {
	i := ws.skip(1, definitionModifiers...)
	kind := ws.at(i).keyword
	switch {
	case !objectKinds[kind] || (kind == "user" && ws.is(i+1, "mapping")):
		return nil
	case kind == "system":
		return changesOf(ws[0].keyword, "setting", ws.namesAt(ws.skip(i+1, "set", "reset")))
	case kind == "user" || kind == "group":
		kind = "role"
	}
	i = ws.skip(i+1, "concurrently", "if", "not", "exists")
	if table, _ := ws.nameAt(i + 1); ws.is(i, "on") { // an index needs no name
		return changesOf(ws[0].keyword, kind, []string{"on " + table})
	}
	if kind == "role" {
		return changesOf(ws[0].keyword, kind, ws.rolesAt(i))
	}
	return changesOf(ws[0].keyword, kind, ws.namesAt(i))
}

// afterFromList are the words that end a list of tables.
var afterFromList = set(`where group having window order limit offset fetch for union intersect except returning set select when`)

func (ws words) reads() (tables []string) {
	// Both have an entry for each depth. FROM also stands in such as EXTRACT, where no query has begun.
	var isQuery, isInList [maxDepth]bool
	for i, w := range ws {
		if w.depth >= maxDepth-1 {
			continue
		}
		startsTable := w.keyword == "join" || (w.keyword == "," && isInList[w.depth]) || (w.keyword == "table" && (i == 0 || ws.is(i-1, "(", "as")))
		switch {
		case w.keyword == "(":
			isQuery[w.depth+1], isInList[w.depth+1] = false, false
		case w.keyword == "from" && isQuery[w.depth] && !ws.is(i-1, "distinct", "delete"):
			isInList[w.depth], startsTable = true, true
		case afterFromList[w.keyword]:
			isInList[w.depth] = false
		}
		isQuery[w.depth] = isQuery[w.depth] || ws.is(i, "select", "update")
		if !startsTable {
			continue
		}
		name, next := ws.nameAt(ws.skip(i+1, "lateral"))
		if name != "" && !ws.is(next, "(") && !slices.Contains(tables, name) && !ws.namesSubquery(name) {
			tables = append(tables, name)
		}
	}
	return tables
}

const maxDepth = 64

// namesSubquery reports whether a WITH gives this name.
func (ws words) namesSubquery(name string) bool {
	for i, w := range ws {
		if w.name == name && ws.is(i-1, "with", "recursive", ",") && ws.is(i+1, "as") && ws.is(ws.skip(i+2, "not", "materialized"), "(") {
			return true
		}
	}
	return false
}
