// The text that a regex requires, as its translation finds it.
//
// It is written as a string in which a NUL stands for anything that is not plain text, and a marker for a choice
// between such strings.

/** Markers come from Unicode's private use area. Patterns hold only bytes. */
const FIRST_MARKER = 0xe000;
const MAX_CHOICES = 4096;
const MARKER = /[\ue000-\uefff]/;
const NOT_PLAIN = /[\0\ue000-\uefff]/;
/** Choices multiply, so they are followed only up to this many results. A first choice may have up to `MAX_BRANCHES`. */
const MAX_COMBINATIONS = 16;
const MAX_BRANCHES = 256;

export type Choices = (readonly string[])[];

/** Adds a choice between branches, and returns what stands for it. */
export function addChoice(choices: Choices, branches: readonly string[]): string {
  if (choices.length >= MAX_CHOICES || branches.length > MAX_BRANCHES) return '\0';
  return String.fromCharCode(FIRST_MARKER + choices.push(branches) - 1);
}

/** The runs of text, in lower case, that every match holds. */
export function literalsOf(required: string): string[] {
  return required
    .toLowerCase()
    .split(NOT_PLAIN)
    .filter((run) => run !== '');
}

/** Lists of runs, such that every match holds all the runs of one list. */
export function expandChoices(required: string, choices: Choices): string[][] {
  const texts = [required];
  for (let at = 0; at < texts.length; ) {
    const text = texts[at] ?? '';
    const found = text.search(MARKER);
    if (found < 0) {
      at++;
      continue;
    }
    const branches = choices[text.charCodeAt(found) - FIRST_MARKER] ?? [];
    const fits = branches.length > 0 && (texts.length === 1 || texts.length + branches.length - 1 <= MAX_COMBINATIONS);
    texts.splice(
      at,
      1,
      ...(fits ? branches : ['\0']).map((part) => text.slice(0, found) + part + text.slice(found + 1)),
    );
  }
  return texts.map(literalsOf);
}
