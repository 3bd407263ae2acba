package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/relay/ssh"
)

// LoadFor is [Load] for a process with these roles. Its gate serves the targets that are picked, and needs no other's secrets; with nil, all of them.
func LoadFor(path string, roles []events.Role, picked []string) (*Config, error) {
	c, problems, err := read(path, nil)
	if err != nil {
		return nil, err
	}
	return c, c.assign(roles, picked, problems)
}

// Reload reads the file again, and returns c with the file's targets and jump hosts.
// It also names the other keys that have changed, which take a restart. It does so even if it refuses the file.
func (c *Config) Reload() (next *Config, needRestart []string, err error) {
	next, problems, err := read(c.path, c)
	if err != nil {
		return nil, nil, err
	}
	return next, next.needRestart, next.assign(c.roles, c.picked, problems)
}

// assign fits c to one process, and refuses the problems that concern it.
func (c *Config) assign(roles []events.Role, picked []string, problems setting.Problems) error {
	c.roles = roles
	needs := Needs(roles...)
	if picked != nil {
		needs, c.picked = slices.DeleteFunc(needs, func(need string) bool { return need == "targets" || need == "jumps" }), []string{}
	}
	for _, name := range picked {
		i, found := c.targetIndexes[setting.Name(text.Fold(name))]
		if !found {
			return Error{fmt.Errorf("--targets names %q, and %s has no such target", text.Line(name, 80), c.path)}
		}
		needs, c.picked = append(needs, fmt.Sprintf("targets[%d]", i)), append(c.picked, text.Fold(name))
		if j := slices.IndexFunc(c.Jumps, func(j ssh.Jump) bool { return j.Name == c.Targets[i].Via }); j >= 0 {
			needs = append(needs, fmt.Sprintf("jumps[%d]", j))
		}
	}
	if slices.Contains(roles, events.Gate) {
		c.checkAddresses(&problems)
	}
	return c.refuse(c.path, problems, needs)
}

// keepRunningSettings has the new targets checked against the settings that they will really run with.
func (c *Config) keepRunningSettings() {
	kept := *c.running
	kept.Targets, kept.Jumps, kept.needRestart = c.Targets, c.Jumps, changedKeys(c.running, c)
	*c = kept
}

// changedKeys names those that before's roles read, apart from the ones that a reload applies.
func changedKeys(before, after *Config) []string {
	needs := slices.DeleteFunc(Needs(before.roles...), IsReloaded)
	valuesOf := func(c *Config) map[string]reflect.Value {
		values := map[string]reflect.Value{}
		for leaf := range setting.Leaves(c) {
			if !IsReloaded(leaf.Key) && slices.ContainsFunc(needs, leaf.Under) {
				values[leaf.Key] = leaf.Value
			}
		}
		return values
	}
	old, changed := valuesOf(before), []string{}
	for key, value := range valuesOf(after) {
		was, existed := old[key]
		if (existed && !reflect.DeepEqual(was.Interface(), value.Interface())) || (!existed && !value.IsZero()) {
			changed = append(changed, key)
		}
		delete(old, key)
	}
	maps.DeleteFunc(old, func(_ string, value reflect.Value) bool { return value.IsZero() })
	changed = slices.AppendSeq(changed, maps.Keys(old))
	slices.Sort(changed)
	return changed
}

// IsReloaded reports whether a reload applies a key.
func IsReloaded(key string) bool {
	return strings.HasPrefix(key, "targets") || strings.HasPrefix(key, "jumps")
}
