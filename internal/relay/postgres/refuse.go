package postgres

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/sqltext"
	"github.com/breakglass/breakglass/internal/relay/sqlrecord"
)

// invalidSQL is sent in place of a refused statement. Its syntax error fails the transaction and skips the rest of a
// pipeline, as the client expects of any error. It also shows in the server's own log.
const invalidSQL = "breakglass refused a statement that it could not record"

// refuse records that a message of this kind cannot be recorded, and has the client told so by an ordinary error.
// It returns an error only if the connection must end.
func (s *conn) refuse(kind byte, path string, why error) error {
	if err := s.sendDraft(); err != nil || s.skipping {
		return err
	}
	told := s.relayConn.Refuse(sqlrecord.Action(s.nextRequestID(), path, true), sqlrecord.Unrecordable(why))
	if refusal.CodeOf(told) != refusal.Unrecordable {
		return told
	}
	st := newStep()
	s.draft, st.refusal = st, told
	st.message.commands = []sqltext.Command{{Kind: sqltext.Ordinary}}
	if kind == 'Q' || kind == 'F' {
		st.synced = true
		st.add(&pgproto3.Query{String: invalidSQL}, expectedReply{kinds: "Z"})
	} else {
		st.add(&pgproto3.Parse{Name: ownStatement, Query: invalidSQL}, expectedReply{kinds: "1"})
	}
	return s.send()
}

// refuseUnread answers before it reads a message that is too long, and keeps none of it.
func (s *conn) refuseUnread(h header, why error) error {
	if h.kind != 'Q' && h.kind != 'F' && h.kind != 'P' && h.kind != 'B' {
		return fmt.Errorf("%w: its %q message is too long", sqlrecord.ErrMalformed, h.kind)
	}
	if err := s.refuse(h.kind, "[too long]", why); err != nil {
		return err
	}
	return s.in.skip(h)
}
