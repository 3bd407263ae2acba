package sqltext

var (
	definitionVerbs = set(`alter cache change check create drop flush grant install load optimize purge rename repair reset revoke shutdown start stop
		truncate uninstall`)
	mysqlVerbs = set(`alter analyze begin binlog cache call change check checksum commit create deallocate delete desc describe do drop execute
		explain flush grant handler help insert install kill load lock optimize prepare purge release rename repair replace reset revoke rollback
		savepoint select set show shutdown start stop table truncate uninstall unlock update use values with xa`)
	// notedWords are those that decide a statement's kind, wherever they stand in it.
	notedWords        = set(`autocommit event function global package password persist persist_only procedure table tables to trigger write`)
	mysqlWritingWords = set(`update delete outfile dumpfile nextval next`)
	// tablesEndAt has, for each verb that changes rows, the tokens after which no table that it changes is named.
	tablesEndAt = map[string][]string{
		"insert": {"(", "values", "select", "set"}, "replace": {"(", "values", "select", "set"},
		"update": {"set"}, "delete": {"where"}, "load": {"(", "fields", "lines", "set"}, "with": nil,
	}
	// mysqlKeywords may stand before a bracket in a read, with or without a space.
	mysqlKeywords = set(`all and any as between by case char decimal distinct else except exists from having if in index interval intersect is join key
		left like limit match against mod not on or over partition regexp right row select some then union using values when where xor`)
	// mysqlReaders are the usual built-in functions.
	mysqlReaders = set(`avg bit_and bit_or bit_xor count dense_rank first_value group_concat lag last_value lead max min rank row_number std sum
		cast coalesce convert extract greatest ifnull isnull least nullif abs ceil ceiling floor pow rand round sign truncate
		curdate curtime current_timestamp date date_add date_format date_sub datediff day from_unixtime hour month now str_to_date
		timediff timestampdiff unix_timestamp utc_timestamp year
		char_length concat concat_ws crc32 field find_in_set format hex insert instr length locate lower lpad ltrim md5 quote
		regexp_replace repeat replace reverse rpad rtrim sha1 sha2 substr substring substring_index trim ucase unhex upper
		json_array json_arrayagg json_contains json_extract json_length json_object json_unquote json_value
		connection_id current_user database found_rows last_insert_id row_count schema sleep user uuid version`)
)
