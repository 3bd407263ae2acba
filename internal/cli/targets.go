package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/text"
	"github.com/breakglass/breakglass/internal/view"
)

// ShowTargets prints those that the caller may ask for, and that have all the words of a query.
func (r *Remote) ShowTargets(ctx context.Context, out Output, query string) error {
	all, err := r.Targets(ctx)
	if err != nil {
		return err
	}
	targets := slices.DeleteFunc(slices.Clone(all), func(t client.Target) bool { return !text.HasWords(view.TargetWords(t), query) })
	if len(targets) == 0 && len(all) > 0 {
		r.sayf("No target matches %q; %s", text.Line(query, 80), suggestTarget(query, all))
	}
	return Print(out, client.TargetList{Targets: targets}, func() {
		rows := [][]string{{"TARGET", "KIND", "SCOPE", "ADDRESS", "DESCRIPTION"}}
		for _, t := range targets {
			rows = append(rows, []string{t.Name, t.Kind, t.Scope, t.Address, t.Description})
		}
		if !slices.ContainsFunc(targets, func(t client.Target) bool { return t.Description != "" }) {
			for i, row := range rows {
				rows[i] = row[:len(row)-1]
			}
		}
		PrintTable(out, "", rows)
	})
}

func (r *Remote) target(ctx context.Context, name, destination string) (client.Target, error) {
	targets, err := r.TargetsFor(ctx, destination)
	if err != nil {
		return client.Target{}, err
	}
	if len(targets) == 0 {
		return client.Target{}, errors.New("you may request no targets; ask the operator to check [[targets]] and your groups")
	}
	i := slices.IndexFunc(targets, func(t client.Target) bool { return t.Name == text.Fold(name) })
	if i < 0 {
		return client.Target{}, fmt.Errorf("%q is not a target that you may request; %s", text.Line(name, 80), suggestTarget(name, targets))
	}
	return targets[i], nil
}

func suggestTarget(typed string, targets []client.Target) string {
	const maxSuggested, maxListed = 3, 10
	var names []string
	for _, t := range targets {
		names = append(names, t.Name)
	}
	switch similar := text.Similar(text.Fold(typed), names, maxSuggested); {
	case len(similar) > 0:
		return "did you mean " + strings.Join(similar, " or ") + "?"
	case len(names) <= maxListed:
		return "your targets are: " + strings.Join(names, ", ")
	}
	return "find it with `breakglass targets WORD`"
}
