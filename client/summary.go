package client

import (
	"context"
	"time"
)

// A Summary says what one or more grants were used for. Its text holds users' names for things: make it harmless where it is shown.
type Summary struct {
	Changes  []SummaryLine `json:"changes" doc:"What may have changed, by target and object. Those that lasted come first."`
	Reads    []SummaryLine `json:"reads"`
	Commands []Command     `json:"commands,omitempty" doc:"Only for those who may read the recordings."`
	Flags    []SummaryLine `json:"flags" doc:"What deserves a second look."`
	Caveats  []string      `json:"caveats,omitempty" doc:"What this summary cannot know."`

	Tally  Tally `json:"tally"`
	Open   []Use `json:"open,omitempty" doc:"The first connections, shells and commands of an active grant that have not ended."`
	Latest []Use `json:"latest,omitempty" doc:"The newest uses, oldest first."`
}

// A SummaryLine sums up the uses of one object.
type SummaryLine struct {
	Target string `json:"target" doc:"Empty if the line is about no single target."`
	Host   string `json:"host,omitempty" doc:"The database, the login and machine, or the host name."`
	Object string `json:"object,omitempty" doc:"A table, a file, a Kubernetes object or a path. Empty for what cannot be attributed to one."`
	Text   string `json:"text" doc:"The line in words, without its target."`
	Effect string `json:"effect,omitempty" enum:"lasted,unknown,none" doc:"Whether any of these uses took effect. It is none if all failed, matched no row or were rolled back."`
	Flag   string `json:"flag,omitempty" enum:"new_access,secrets_read,no_where,dropped,large_export,redacted,not_stopped,used_after_end,revoked_by_other"`

	UseCount int   `json:"use_count"`
	Uses     []Use `json:"uses" doc:"The first few."`
}

// The effects of a [SummaryLine].
const (
	EffectLasted  = "lasted"
	EffectUnknown = "unknown"
	EffectNone    = "none"
)

// A Command is a command line that was run, or typed in a shell.
type Command struct {
	SessionID   string    `json:"session_id"`
	Target      string    `json:"target"`
	Host        string    `json:"host"`
	At          time.Time `json:"at"`
	Text        string    `json:"text" doc:"A typed one includes its prompt."`
	Result      string    `json:"result,omitempty"`
	RecordingID string    `json:"recording_id"`
	Typed       bool      `json:"typed,omitzero" doc:"It was read from a terminal's transcript."`
	Seconds     float64   `json:"seconds,omitzero" doc:"When it was entered, from the start of that terminal's recording."`
}

// A SummaryOption changes what a summary includes.
type SummaryOption string

const (
	// WithCommands includes the commands for a caller who may read the recordings. That is recorded as a reading.
	WithCommands SummaryOption = ""
	// WithoutCommands reads no recording.
	WithoutCommands SummaryOption = "?skip_commands=true"
)

// Summary sums up a session's uses. It works without Postgres.
func (c *Client) Summary(ctx context.Context, id string, option SummaryOption) (Summary, error) {
	return get[Summary](ctx, c, sessionPath(id, "/summary")+string(option))
}
