package sqltext

import "strings"

// An effect is what one statement may do, as far as its words show.
type effect struct {
	verb string
	// prepares is the name that a PREPARE gives.
	prepares string
	writes   bool
	// direction is a COPY's first TO or FROM, and toClient is set if STDOUT follows that TO.
	direction string
	toClient  bool
	// hasBody is set after BEGIN ATOMIC, whose statements end in semicolons too.
	hasBody bool
	// accessShare is set by LOCK's weakest mode, which every read takes too.
	accessShare bool
	transactionWords

	tokens, depth int
	// recent holds the last three tokens, newest first, with names as the server folds them.
	recent     [3]string
	lastIsName bool
	// escapeTokens counts down over the UESCAPE 'x' that may follow a name.
	escapeTokens int
}

// add takes the next token. text has a ? for a literal, and written is the token as it stands.
func (e *effect) add(k kind, text, written string) {
	isName := k == word || k == quotedName
	if isName {
		text = nameOf(text)
	}
	if k == word && text == "uescape" && e.recent[0] == unreadableName {
		e.escapeTokens = 2
	}
	if e.escapeTokens > 0 {
		e.escapeTokens--
		return
	}
	e.noteWord(e.verb, k, text, written)
	switch {
	case e.verb == "" && text == "(":
	case e.verb == "":
		e.verb = text
	case e.verb == "prepare" && e.tokens == 1:
		e.prepares = text
	case k == word && writingWords[text]:
		e.writes = true
	case isName && e.recent[0] == "." && e.mayCallAsField(text):
		e.writes = true
	case k == symbol && text == "(" && e.lastIsName && !e.opensList() && !e.callsReader():
		e.writes = true
	case k == word && e.verb == "copy" && e.depth == 0 && e.recent[0] != ".":
		e.noteDirection(text)
	}
	e.hasBody = e.hasBody || (text == "atomic" && e.recent[0] == "begin")
	e.accessShare = e.accessShare || (text == "mode" && e.recent == [3]string{"share", "access", "in"})
	if k == symbol {
		e.depth += strings.Count(text, "(") - strings.Count(text, ")")
	}
	if k == parameter {
		text = ")" // what follows either applies to a value
	}
	e.tokens++
	e.recent, e.lastIsName = [3]string{text, e.recent[0], e.recent[1]}, isName
}

func (e *effect) noteDirection(word string) {
	switch {
	case e.direction == "" && (word == "to" || word == "from"):
		e.direction = word
	case e.direction == "to" && word == "stdout" && e.recent[0] == "to":
		e.toClient = true
	}
}

// mayCallAsField reports whether ".name" may call a function, since the server reads (x).f as f(x).
// After a table's name or alias it is nearly always a column, so there only the built-in functions count.
func (e *effect) mayCallAsField(name string) bool {
	afterValue := e.recent[1] == ")" || e.recent[1] == "]"
	return name == unreadableName || IsBuiltInWriter(name) || (afterValue && !isReader(name))
}

// opensList reports whether a bracket here holds columns, types or values, and calls nothing.
func (e *effect) opensList() bool {
	namesPrepared := (e.verb == "prepare" || e.verb == "execute") && e.tokens == 2
	return e.tokens == 1 || (e.verb == "copy" && e.depth == 0) || namesPrepared || e.recent[1] == "as"
}

func (e *effect) callsReader() bool {
	return (e.recent[1] != "." || e.recent[2] == "pg_catalog") && isReader(e.recent[0])
}

func isReader(name string) bool {
	has := func(prefix, suffix string) bool {
		return strings.HasPrefix(name, prefix) && strings.HasSuffix(name, suffix)
	}
	return readers[name] || has("pg_get_", "") || has("has_", "_privilege") || has("pg_", "_is_visible") || has("pg_", "_size")
}

// IsBuiltInWriter reports whether name is that of a built-in function which has a lasting effect,
// and which takes one argument, so that it can be called as if it were a column.
func IsBuiltInWriter(name string) bool {
	return builtInWriters[name] || strings.HasPrefix(name, "binary_upgrade_") || strings.HasPrefix(name, "pg_stat_reset") ||
		strings.HasPrefix(name, "pg_replication_origin_")
}

func (e effect) mayWrite(preparedOnlyRead bool) bool {
	switch e.verb {
	case "copy":
		return e.writes || !e.toClient
	case "execute":
		return e.writes || !preparedOnlyRead
	case "lock":
		return !e.accessShare
	case "prepare":
		return e.writes || e.preparesTransaction()
	}
	return e.writes || !readingVerbs[e.verb]
}

func (e effect) preparesTransaction() bool {
	return e.verb == "prepare" && e.prepares == "transaction" && e.tokens == 3
}

// unreadableName stands for a name with Unicode escapes, which could spell anything.
const unreadableName = `""`

// MaxName is the length at which the server cuts a name.
const MaxName = 63

func nameOf(token string) string {
	if len(token) > 1 && token[0]|0x20 == 'u' && token[1] == '&' {
		return unreadableName
	}
	if quote := token[:1]; len(token) > 1 && (quote == `"` || quote == "`") {
		token = strings.ReplaceAll(token[1:len(token)-1], quote+quote, quote)
		return strings.Clone(token[:min(len(token), MaxName)]) // or a name that is kept would keep the whole text
	}
	name := []byte(token[:min(len(token), MaxName)])
	for i, b := range name {
		if b >= 'A' && b <= 'Z' {
			name[i] = b | 0x20
		}
	}
	return string(name)
}

func set(words string) map[string]bool {
	members := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		members[word] = true
	}
	return members
}

var (
	readingVerbs = set(`select with values table show explain copy declare fetch move close prepare deallocate discard
		begin start commit end rollback abort savepoint release set reset listen unlisten`)
	// verbs are all the words with which a statement can begin.
	verbs = set(`abort alter analyse analyze begin call checkpoint close cluster comment commit copy create deallocate declare delete discard do
		drop end execute explain fetch grant import insert listen load lock merge move notify prepare reassign refresh reindex release reset
		revoke rollback savepoint security select set show start table truncate unlisten update vacuum values with`)
	builtInWriters = set(`nextval lo_creat lo_create lo_import lo_unlink ts_stat brin_summarize_new_values gin_clean_pending_list
		pg_backup_start pg_backup_stop pg_start_backup pg_stop_backup pg_cancel_backend pg_terminate_backend pg_promote
		pg_create_physical_replication_slot pg_drop_replication_slot pg_create_restore_point pg_import_system_collations
		pg_log_backend_memory_contexts`)
	writingWords = set(`insert update delete merge into create refresh execute prepared`)
	// readers are the words that may stand before a bracket in a read: keywords, types, and the usual built-in functions.
	readers = set(`all and any array as between by case cast distinct else except exists filter from group having in intersect is join lateral like ilike
		limit materialized not offset on operator or over row select some then union using values when where
		bit char character decimal interval numeric time timestamp timestamptz varchar varying
		coalesce extract greatest least nullif overlay position substring trim
		array_agg avg bool_and bool_or count dense_rank first_value json_agg jsonb_agg lag last_value lead max min percentile_cont rank row_number string_agg sum
		abs ceil floor mod round trunc age clock_timestamp date date_part date_trunc now to_char to_date to_timestamp
		btrim concat concat_ws decode encode format left length lower lpad ltrim md5 octet_length quote_ident quote_literal regexp_match regexp_replace repeat
		replace right rpad rtrim split_part string_to_array strpos substr upper
		array_length array_position array_remove array_to_string array_upper cardinality generate_series unnest
		json_build_object jsonb_array_elements jsonb_array_length jsonb_build_object jsonb_each jsonb_pretty jsonb_typeof row_to_json to_json to_jsonb
		acldefault col_description current_database current_schema current_schemas current_setting format_type obj_description shobj_description to_regclass version
		pg_backend_pid pg_blocking_pids pg_current_wal_lsn pg_encoding_to_char pg_has_role pg_is_in_recovery pg_options_to_table pg_partition_ancestors
		pg_relation_is_publishable pg_size_pretty pg_sleep pg_typeof pg_wal_lsn_diff
		set_config pg_export_snapshot pg_tablespace_location pg_indexam_has_property array_to_json lo_get ts_token_type`)
)
