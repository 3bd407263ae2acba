package mysql

import (
	"regexp"
	"slices"
	"strings"
)

// engines asks which tables can be rolled back. That can be slow, so it shares no connection with the [control].
type engines struct{ *ownConnections }

var plainName = regexp.MustCompile(`^[\w$ -]+$`)

// areTransactional looks in every database, since it does not know which was meant. A view counts as not transactional.
func (e engines) areTransactional(s *conn, names []string) bool {
	const maxNames = 1000
	if len(names) == 0 {
		return true
	}
	if len(names) > maxNames || slices.ContainsFunc(names, func(name string) bool { return !plainName.MatchString(name) }) {
		return false
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	rows, err := e.query(s, `SELECT 1 FROM information_schema.TABLES WHERE LOWER(TABLE_NAME) IN ('`+strings.Join(names, "', '")+`')
		AND TABLE_SCHEMA NOT IN ('information_schema', 'performance_schema')
		AND (ENGINE IS NULL OR ENGINE NOT IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS = 'YES')) LIMIT 1`)
	return err == nil && len(rows) == 0
}
