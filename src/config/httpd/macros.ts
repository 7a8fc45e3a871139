// mod_macro: `<Macro>`, `Use` and `UndefMacro`.
import type { Diagnostics, Place } from '../diagnostics.ts';
import { type Line, splitWords } from './lines.ts';

/** Macros that use each other could otherwise multiply a few lines without end. */
const MAX_EXPANDED_CHARACTERS = 32 * 1024 * 1024;

interface Macro {
  readonly parameters: readonly string[];
  readonly lines: readonly Line[];
}

/** A parameter that starts with `@` is put in quotes. */
function replacementsOf(parameters: readonly string[], values: readonly string[]): Map<string, string> {
  const pairs = parameters.map((name, index): [string, string] => {
    const given = values[index] ?? '';
    const value = name.startsWith('@') ? `"${given.replace(/["\\]/g, '\\$&')}"` : given;
    return [name, value];
  });
  return new Map(pairs.sort(([a], [b]) => b.length - a.length));
}

export class Macros {
  private readonly defined = new Map<string, Macro>();
  private readonly inUse = new Set<Macro>();
  private charactersLeft = MAX_EXPANDED_CHARACTERS;

  constructor(private readonly diagnostics: Diagnostics) {}

  define(text: string, place: Place, lines: readonly Line[]): void {
    const [name, ...parameters] = splitWords(text);
    if (!name || parameters.includes('')) this.fail(place, '<Macro> needs a name, and no parameter may be empty');
    else this.defined.set(name.toLowerCase(), { parameters, lines });
  }

  undefine(text: string, place: Place): void {
    const [name = ''] = splitWords(text);
    if (!this.defined.delete(name.toLowerCase())) this.fail(place, `there is no macro "${name}"`);
  }

  /** Hands the macro's lines, with the arguments in their places, to `parse`. */
  use<Result>(text: string, place: Place, parse: (lines: Line[]) => Result[]): Result[] {
    const [name = '', ...values] = splitWords(text);
    const macro = this.defined.get(name.toLowerCase());
    if (!macro) return this.fail(place, `there is no macro "${name}"`);
    const { parameters } = macro;
    if (this.inUse.has(macro)) return this.fail(place, `the macro ${name} uses itself`);
    if (values.length !== parameters.length)
      return this.fail(place, `the macro ${name} takes ${parameters.length} arguments, not ${values.length}`);
    const replacements = replacementsOf(parameters, values);
    const names = new RegExp(
      [...replacements.keys()].map((each) => each.replace(/\W/g, '\\$&')).join('|') || '$^',
      'g',
    );
    const lines = macro.lines.map((line) => ({
      text: line.text.replace(names, (found) => replacements.get(found) ?? found).trim(),
      place: { ...line.place, includedFrom: place },
    }));
    if (this.charactersLeft < 0) return [];
    this.charactersLeft -= lines.reduce((sum, line) => sum + line.text.length + 64, 64);
    if (this.charactersLeft < 0) return this.fail(place, 'the macros expand to more than the limit of 32 MiB');
    this.inUse.add(macro);
    const results = parse(lines.filter((line) => line.text !== '' && !line.text.startsWith('#')));
    this.inUse.delete(macro);
    return results;
  }

  private fail(place: Place, message: string): [] {
    this.diagnostics.error('macro-invalid', place, message);
    return [];
  }
}
