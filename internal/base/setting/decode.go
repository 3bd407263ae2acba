// Package setting reads a TOML file into structs, strictly, and reports every problem by its key.
//
// A field is tagged `toml:"name"` or `toml:"name,required"`, and may have a `default:"…"`.
// The keys of an embedded struct stand in the section itself, and so do those of a field tagged
// `kind:"x"` if the section's key kind is "x". A pointer to a struct is a section that may be absent. A section with a Validate method
// is asked to check itself, and names its faults with [Problems].
package setting

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/breakglass/breakglass/internal/base/text"
)

// A table is TOML before it has met its struct; only the parser knows the types in it.
type table = map[string]any

// Load reads the file at path into the struct that target points to.
// The error is for a file that cannot be read or parsed at all.
func Load[T any](path string, target *T) (Problems, error) {
	content, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	root, err := parse(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	d := decoder{dir: dir}
	d.section("", root, reflect.ValueOf(target).Elem())
	return d.problems, nil
}

type decoder struct {
	dir      string
	problems Problems
}

// fail keeps only a key's first problem: the rest follow from it.
func (d *decoder) fail(key, format string, args ...any) {
	if !slices.ContainsFunc(d.problems, func(p Problem) bool { return p.Under(key) && !p.Unknown }) {
		d.problems.Add(key, format, args...)
	}
}

func (d *decoder) section(prefix string, t table, v reflect.Value) {
	known := d.fields(prefix, t, v)
	for _, name := range slices.Sorted(maps.Keys(t)) {
		if !slices.Contains(known, name) {
			d.problems = append(d.problems, Problem{prefix + text.Line(name, 80), "is not a known key; the keys allowed here are " + strings.Join(known, ", "), true})
		}
	}
	d.validate(prefix, v)
}

// fields fills v from t, and returns the keys that it knows.
func (d *decoder) fields(prefix string, t table, v reflect.Value) (known []string) {
	for field, value := range v.Fields() {
		if kind, _ := t["kind"].(string); kind != "" && field.Tag.Get("kind") == text.Fold(kind) {
			value.Set(reflect.New(field.Type.Elem()))
			known = append(known, d.fields(prefix, t, value.Elem())...)
			d.validate(prefix, value.Elem())
		}
		if field.Anonymous && field.Tag == "" && field.Type.Kind() == reflect.Struct {
			known = append(known, d.fields(prefix, t, value)...)
		}
		name, option, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if field.Type == reflect.TypeFor[Given]() {
			_, hasKey := t[field.Tag.Get("of")]
			value.SetBool(hasKey || (t != nil && field.Tag.Get("of") == ""))
		}
		if name == "" {
			continue
		}
		known = append(known, name)
		raw, given := t[name]
		switch fallback, has := field.Tag.Lookup("default"); {
		case given:
			d.value(prefix+name, raw, value)
		case has:
			d.value(prefix+name, literal(fallback, value), value)
		case value.Kind() == reflect.Struct:
			d.section(prefix+name+".", nil, value)
		}
		if option == "required" && (value.IsZero() || value.Kind() == reflect.Slice && value.Len() == 0) {
			d.fail(prefix+name, "is required")
		}
	}
	return known
}

func (d *decoder) validate(prefix string, v reflect.Value) {
	if section, ok := v.Addr().Interface().(interface{ Validate() error }); ok {
		problems, _ := errors.AsType[Problems](section.Validate())
		for _, p := range problems {
			d.fail(prefix+p.Key, "%s", p.Text)
		}
	}
}

// literal turns a default tag into what the parser would have given.
func literal(s string, v reflect.Value) any {
	if v.Kind() != reflect.Slice {
		return s
	}
	var items []any
	for item := range strings.SplitSeq(s, ",") {
		items = append(items, item)
	}
	return items
}

func (d *decoder) value(key string, raw any, v reflect.Value) {
	if n, isNumber := raw.(int64); isNumber && v.Type() == reflect.TypeFor[WordOrNumber]() {
		raw = strconv.FormatInt(n, 10)
	}
	s, isString := raw.(string)
	if isString {
		var err error
		if s, err = d.expand(s); err != nil {
			d.fail(key, "%v", err)
			return
		}
	}
	if parser, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok {
		if !isString {
			d.fail(key, "must be a string in quotes")
		} else if err := parser.UnmarshalText([]byte(strings.TrimSpace(s))); err != nil {
			d.fail(key, "%v", err)
		}
		return
	}
	switch v.Kind() {
	case reflect.String:
		if !isString {
			d.fail(key, "must be a string in quotes")
		}
		d.setString(s, v)
	case reflect.Int, reflect.Bool:
		if !isString {
			s = fmt.Sprint(raw)
		}
		d.setScalar(key, strings.TrimSpace(s), v)
	case reflect.Slice:
		items, ok := raw.([]any)
		if !ok {
			d.fail(key, "must be a list in square brackets")
		}
		v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
		for i, item := range items {
			d.value(fmt.Sprintf("%s[%d]", key, i), item, v.Index(i))
		}
	case reflect.Map:
		entries, ok := raw.(table)
		if !ok {
			d.fail(key, `must be like { Name = "value" }`)
		}
		v.Set(reflect.MakeMap(v.Type()))
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			entry := reflect.New(v.Type().Elem()).Elem()
			d.value(key+"."+text.Line(name, 80), entries[name], entry)
			v.SetMapIndex(reflect.ValueOf(name), entry)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.value(key, raw, v.Elem())
	default:
		t, ok := raw.(table)
		if !ok {
			d.fail(key, "must be a section")
		}
		d.section(key+".", t, v)
	}
}

func (d *decoder) setString(s string, v reflect.Value) {
	if v.Type() != reflect.TypeFor[Verbatim]() {
		s = strings.TrimSpace(s)
	}
	if v.Type() == reflect.TypeFor[Path]() && s != "" {
		s = d.resolve(s)
	}
	v.SetString(s)
}

func (d *decoder) setScalar(key, s string, v reflect.Value) {
	if v.Kind() == reflect.Bool {
		if v.SetBool(s == "true"); s != "true" && s != "false" {
			d.fail(key, "must be true or false")
		}
		return
	}
	n, err := strconv.ParseInt(s, 10, 32)
	if v.SetInt(n); err != nil {
		d.fail(key, "must be a whole number")
	}
}

func (d *decoder) resolve(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(d.dir, path)
}

var reference = regexp.MustCompile(`\$\{(file:[^}]+|[A-Za-z_][A-Za-z0-9_]*)\}`)

func (d *decoder) expand(s string) (string, error) {
	var problems []string
	s = reference.ReplaceAllStringFunc(s, func(ref string) string {
		name := ref[2 : len(ref)-1]
		if path, isFile := strings.CutPrefix(name, "file:"); isFile {
			content, err := text.ReadFile(d.resolve(path))
			if err != nil {
				problems = append(problems, "names a file that cannot be read: "+err.Error())
			}
			return strings.TrimSuffix(content, "\n")
		}
		value, set := os.LookupEnv(name)
		if !set {
			problems = append(problems, "needs the environment variable "+name+", which is not set")
		}
		return value
	})
	if problems != nil {
		return "", errors.New(strings.Join(problems, ", and "))
	}
	return s, nil
}
