package postgres

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/text"
)

// allowedSettings may be given at the start, where they are no statement of their own. Any other takes a SET, which is.
var allowedSettings = strings.Fields(`application_name bytea_output client_encoding client_min_messages datestyle default_transaction_isolation
	default_transaction_read_only extra_float_digits geqo idle_in_transaction_session_timeout intervalstyle jit lc_monetary lc_numeric lc_time
	lock_timeout search_path standard_conforming_strings statement_timeout timezone work_mem
	ssl_renegotiation_limit default_transaction_deferrable idle_session_timeout transaction_timeout row_security`)

// startupOptions are what a client asks for as it connects.
type startupOptions struct {
	database string
	settings map[string]string
}

// pinPrefix starts a user name that names a target. A GUI or psql's \c then stays on that target when it opens
// another database by its real name.
const pinPrefix = "breakglass@"

// targetNamed returns the target that a client asks for. A client with no database names its user.
func targetNamed(parameters map[string]string) (name string, isPinned bool) {
	name, isPinned = strings.CutPrefix(parameters["user"], pinPrefix)
	if !isPinned {
		name, _, _ = strings.Cut(cmp.Or(parameters["database"], parameters["user"]), "/")
	}
	return strings.ToLower(name), isPinned
}

// read returns the database even with a refusal, for the record.
func (t *target) read(parameters map[string]string) (startupOptions, error) {
	named, only := parameters["database"], t.upstream.parsed.Database
	o := startupOptions{named, map[string]string{}}
	prefix, database, hasDatabase := strings.Cut(named, "/")
	isTargets := prefix == t.name || (strings.EqualFold(prefix, t.name) && only != "")
	switch {
	case isTargets && hasDatabase && database != "":
		o.database = database
	case isTargets || named == "":
		o.database = t.upstream.defaultDatabase()
	case named == parameters["user"] && (only != "" || strings.HasPrefix(named, pinPrefix)): // libpq's default
		o.database = t.upstream.defaultDatabase()
	}
	if only != "" && o.database != only {
		return o, refusal.New(refusal.Forbidden, "this target opens only the database %q", only)
	}
	given, err := splitOptions(parameters["options"])
	if err != nil {
		return o, err
	}
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		given = append(given, [2]string{name, parameters[name]})
	}
	for _, pair := range given {
		switch name, value := strings.ToLower(pair[0]), pair[1]; {
		case name == "replication" && !slices.Contains([]string{"0", "false", "off", "no"}, strings.ToLower(value)):
			return o, refusal.New(refusal.Forbidden, "replication is not relayed, since what it sends cannot be recorded")
		case slices.Contains([]string{"user", "database", "options", "replication"}, name) || strings.HasPrefix(name, "_pq_."):
		case slices.Contains(allowedSettings, name):
			o.settings[name] = value
		default:
			return o, refusal.New(refusal.Forbidden, "%q cannot be set while connecting; use SET, which is recorded", text.Line(name, 64))
		}
	}
	return o, nil
}

// splitOptions reads "-c name=value --name=value", in which a backslash keeps a space.
func splitOptions(options string) (settings [][2]string, err error) {
	const space, backslash = "\x00", "\x00\x00" // a start-up packet has no NUL
	kept := strings.NewReplacer(`\\`, backslash+`\`, `\ `, space+"_").Replace(options)
	restore := strings.NewReplacer(backslash+`\`, `\`, space+"_", " ")
	for word := range strings.FieldsSeq(kept) {
		pair := cmp.Or(strings.TrimPrefix(strings.TrimPrefix(word, "--"), "-c"), "-c")
		if pair == "-c" {
			continue
		}
		name, value, isPair := strings.Cut(restore.Replace(pair), "=")
		if !isPair {
			return nil, refusal.New(refusal.Forbidden, `options may hold only settings, like "-c search_path=shop"`)
		}
		settings = append(settings, [2]string{strings.ReplaceAll(name, "-", "_"), value})
	}
	return settings, nil
}
