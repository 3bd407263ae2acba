package summary

import (
	"cmp"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/view"
)

const (
	unattributed = "not attributed to any object"
	catalogue    = "the catalogue, and queries with no table"
)

func (b *Builder) addStatement(u client.Use) {
	if u.MayWrite && events.TransactionOutcome(u.TransactionOutcome) == events.TransactionUnknown {
		b.Caveat("The record cannot say whether some writes were committed. Check those on the target.")
	}
	if view.WasNotRun(u) {
		if u.MayWrite {
			b.changes.add(objectOf(u, "never run"), u, deed{verb: "that would have written", noun: "statement", fate: failed}, 1)
		}
		return
	}
	statements, isCut := sqltext.Describe(u.Path)
	tags, isWriteListed := view.Tags(u), false
	for i, d := range statements {
		tag := view.Tag{Rows: -1}
		if i < len(tags) {
			tag = tags[i]
		}
		if u.MayWrite && d.Write {
			b.addWrite(u, d, tag)
			isWriteListed = true
		}
		b.addRead(u, d, tag)
		if tag.IsError { // the server skips the rest
			return
		}
	}
	if u.MayWrite && (isCut || !isWriteListed) {
		b.changes.add(objectOf(u, unattributed), u, deed{verb: "that the log does not show in full", noun: "statement", fate: fateOfWrite(u)}, 1)
	}
}

func fateOfWrite(u client.Use) fate {
	switch events.TransactionOutcome(u.TransactionOutcome) {
	case events.Committed:
		return lasted
	case events.RolledBack:
		return rolledBack
	default:
		return unsure
	}
}

var pastTense = map[string]string{
	"insert": "inserted", "upsert": "inserted or updated", "update": "updated", "delete": "deleted", "merge": "merged", "copy": "copied in", "truncate": "truncated",
	"create": "created", "alter": "altered", "drop": "dropped", "grant": "granted privileges", "revoke": "lost privileges",
}

func (b *Builder) addWrite(u client.Use, d sqltext.Description, tag view.Tag) {
	outcome := fateOfWrite(u)
	// An error does not always undo a statement: a procedure can commit a part of its work, and a pooler can lose the answer.
	if tag.IsError && outcome == rolledBack {
		outcome = failed
	}
	if len(d.Changes) == 0 {
		what := deed{verb: "that may write", noun: cmp.Or(strings.ToUpper(d.Verb), "other") + " statement", fate: outcome}
		b.changes.add(objectOf(u, unattributed), u, what, 1)
	}
	for _, c := range d.Changes {
		object, what, amount := c.Kind+" "+c.Object, deed{verb: pastTense[c.Verb], fate: outcome}, int64(1)
		if c.Kind == "table" {
			object = c.Object
		}
		switch isRowChange := slices.Contains([]string{"insert", "upsert", "update", "delete", "merge", "copy"}, c.Verb); {
		case outcome == failed:
			what.verb, what.noun = "", strings.ToUpper(strings.Replace(c.Verb, "upsert", "insert", 1))+" statement"
		case isRowChange && c.IsCounted && tag.Rows >= 0:
			what.noun, amount = rows, tag.Rows
		case isRowChange:
			what.verb = "an unknown number of rows " + what.verb
		case c.Kind == "table":
			what.verb = "table " + what.verb
		}
		if f, isFlagged := flagOf(c); isFlagged {
			b.flagged(f).add(objectOf(u, object), u, what, amount)
		}
		if c.LacksWhere {
			what.verb = strings.TrimSpace(what.verb + " with no WHERE")
		}
		b.changes.add(objectOf(u, object), u, what, amount)
	}
}

func flagOf(c sqltext.Change) (_ flag, found bool) {
	switch {
	case c.LacksWhere:
		return noWhere, true
	case c.Kind == "role" && c.Verb != "drop" && c.Verb != "revoke", c.Kind == "table" && holdsSecrets(c.Object):
		return newAccess, true
	case c.Verb == "truncate" || (c.Verb == "drop" && slices.Contains([]string{"table", "schema", "database"}, c.Kind)):
		return dropped, true
	}
	return flag{}, false
}

func (b *Builder) addRead(u client.Use, d sqltext.Description, tag view.Tag) {
	returnsRows := len(d.Changes) == 0 && slices.Contains([]string{"select", "with", "table", "values", "copy", "fetch", "show", "describe", "desc"}, d.Verb)
	what, amount := deed{verb: "returned", noun: rows, fate: lasted}, tag.Rows
	switch {
	case tag.IsError:
		what, amount = deed{noun: "statement", fate: failed}, 1
	case !returnsRows || tag.Rows < 0:
		what, amount = deed{verb: "read it", noun: "statement", fate: lasted}, 1
	}
	if secrets := slices.DeleteFunc(slices.Clone(d.Reads), func(table string) bool { return !holdsSecrets(table) }); len(secrets) > 0 {
		b.flagged(secretsRead).add(objectOf(u, strings.Join(secrets, ", ")), u, what, amount)
	}
	switch tables := slices.DeleteFunc(d.Reads, isCatalogue); {
	case len(tables) > 0:
		b.reads.add(objectOf(u, strings.Join(tables, ", ")), u, what, amount)
	case d.Verb == "fetch":
		b.reads.add(objectOf(u, "cursors"), u, what, amount)
	case returnsRows:
		b.reads.add(objectOf(u, catalogue), u, deed{noun: "statement", fate: what.fate}, 1)
	}
}

// isCatalogue goes by the name alone, which a grantee can imitate. Such a read is still counted, and is in the full list.
func isCatalogue(table string) bool {
	isOwn := func(prefix string) bool { return strings.HasPrefix(table, prefix) }
	return slices.ContainsFunc([]string{"pg_", "information_schema.", "performance_schema."}, isOwn) && !holdsSecrets(table)
}

func holdsSecrets(table string) bool {
	secrets := []string{"pg_authid", "pg_shadow", "pg_user_mapping", "pg_user_mappings", "mysql.user", "mysql.global_priv", "mysql.servers"}
	return slices.Contains(secrets, strings.TrimPrefix(table, "pg_catalog."))
}
