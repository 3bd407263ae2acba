// Package sqltext reads SQL for the record: its shape without literals, its text without passwords, and what its
// statements may do. It does not parse. Where the server might read a text differently, it says so and assumes the worst.
// [Read] is for Postgres, and [ReadMySQL] for MySQL and MariaDB. Its time and memory are linear in the length of the text.
package sqltext

import (
	"context"
	"slices"
	"strings"
)

// A Dialect is what is known of how the server reads a connection's text.
type Dialect struct {
	// Backslashes means that standard_conforming_strings was last reported off.
	Backslashes bool
	// PlainEncoding means that the encoding is certain, and that a byte under 128 is always that ASCII character in it.
	PlainEncoding bool
	// PreparedOnlyRead means that no prepared statement of the connection can write, so EXECUTE is a read.
	PreparedOnlyRead bool
}

// A Statement is a reading of one message's SQL, which may be several statements. Its strings are in the client's encoding.
type Statement struct {
	// Text is all of it, less passwords. Secrets says where in the original those were.
	Text    string
	Secrets []Span
	// Shape has a ? for each literal, and no comments.
	Shape string
	// Write is false only if each statement is of a kind that reads, and calls no function that may do more.
	Write bool
	// Copies means that it may begin a COPY.
	Copies bool
	// Prepares lists the names that it may give to prepared statements.
	Prepares    []string
	Deallocates Deallocation
	// SecretParameters are the numbers of the parameters that stand for a password, in order.
	SecretParameters []int
	// Commands are its statements, in order. Opaque is set instead if they could not be told apart.
	Commands []Command
	Opaque   bool
}

// A Deallocation is the prepared statements that a message drops: those that it names, or all of them.
type Deallocation struct {
	Names []string
	All   bool
}

// maxCommands bounds the memory that a message of many tiny statements takes.
const maxCommands = 100_000

// Read reads one message's SQL. It fails with an [UnclearPassword], or when ctx ends.
func Read(ctx context.Context, sql string, d Dialect) (Statement, error) {
	found, err := findSecrets(ctx, sql, d, within{})
	if err != nil {
		return Statement{}, err
	}
	slices.Sort(found.parameters)
	r := reading{
		lexer:     lexer{Dialect: d, sql: sql},
		Statement: Statement{Text: found.without(sql), Secrets: found.spans, SecretParameters: found.parameters},
	}
	if !r.readUntil(ctx, divergence(sql, d)) {
		r.Write, r.Copies, r.Opaque = true, true, true
		r.shape.cut("the server may read the rest in more than one way")
	}
	if r.Opaque {
		r.Commands = nil
	}
	r.Shape = r.shape.String()
	return r.Statement, context.Cause(ctx)
}

type reading struct {
	lexer
	Statement
	shape   shape
	current effect
}

// readUntil reports whether the text was clear to its end.
func (r *reading) readUntil(ctx context.Context, unclearAt int) bool {
	for previous := (token{}); ctx.Err() == nil; {
		t := r.next()
		if t.kind == end {
			r.endStatement()
			return true
		}
		if t.unclear || t.glued || t.from >= unclearAt {
			return false
		}
		r.add(t, previous)
		previous = t
	}
	return false
}

func (r *reading) add(t, previous token) {
	kind, text := r.shape.addToken(r.sql, t, previous)
	if text != ";" {
		r.current.add(kind, text, r.text(t))
		return
	}
	// A rule or a function can hold statements of its own, and the server then counts them as one.
	r.Opaque = r.Opaque || r.current.depth > 0 || r.current.hasBody
	r.endStatement()
}

func (r *reading) endStatement() {
	e := r.current
	r.current = effect{}
	if e.verb == "" {
		return
	}
	r.Copies = r.Copies || e.verb == "copy"
	if e.prepares != "" && !slices.Contains(r.Prepares[max(len(r.Prepares)-8, 0):], e.prepares) {
		r.Prepares = append(r.Prepares, e.prepares)
	}
	switch last := e.recent[0]; {
	case last == "all" && (e.verb == "deallocate" || e.verb == "discard"):
		r.Deallocates.All = true
	case e.verb == "deallocate" && len(r.Deallocates.Names) < maxCommands:
		r.Deallocates.Names = append(r.Deallocates.Names, last)
	}
	command := e.command(r.PreparedOnlyRead && !r.Write)
	r.Opaque = r.Opaque || len(r.Commands) == maxCommands
	if !r.Opaque {
		r.Commands = append(r.Commands, command)
	}
	r.Write = r.Write || command.Write
	// After a misplaced quote, the first word of a statement may be a part of a value.
	if command.Write && verbs[e.verb] {
		r.shape.noteWrite(strings.ToUpper(e.verb))
	}
}
