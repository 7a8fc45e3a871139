// Replaces the matches of a regex, whichever engine finds them. The work can stop after any match and go on later.

/** The whole match, then each group. */
export type Captures = readonly (string | undefined)[];

/** Finds the first match that starts at or after a position. */
export type Search = (from: number) => { readonly start: number; readonly captures: Captures } | undefined;

/** How far the replacing of one text has come. */
export interface Progress {
  /** What has become of the text's first `consumed` characters. */
  readonly output: string;
  readonly consumed: number;
  /** Where the next search starts. Undefined if no match is left. */
  readonly next: number | undefined;
}

export const NOT_BEGUN: Progress = { output: '', consumed: 0, next: 0 };

export interface Replacement {
  readonly text: string;
  readonly template: string;
  /** Asked after each match. */
  mayGoOn(): boolean;
}

/** Puts captures in the place of `$0` to `$9`. A backslash makes the next character literal. */
export function expandCaptures(template: string, captures: Captures): string {
  if (template === '$1') return captures[1] ?? '';
  if (!template.includes('$') && !template.includes('\\')) return template;
  return template.replace(
    /\\(.)|\$(\d)/gs,
    (_, plain?: string, group?: string) => plain ?? captures[Number(group)] ?? '',
  );
}

/** It changes nothing that it is given, so a call that was interrupted can be repeated. */
export function replaceSome(search: Search, { text, template, mayGoOn }: Replacement, before: Progress): Progress {
  let { consumed, next } = before;
  // Joined at the end, so that the garbage collector need not keep moving a chain of thousands of small strings.
  const parts: string[] = [];
  while (next !== undefined) {
    const match = search(next);
    if (!match) return { output: before.output + parts.join(''), consumed, next: undefined };
    parts.push(text.slice(consumed, match.start), expandCaptures(template, match.captures));
    consumed = match.start + (match.captures[0]?.length ?? 0);
    // An empty match would otherwise be found again.
    next = consumed === text.length ? undefined : Math.max(consumed, match.start + 1);
    if (!mayGoOn()) break;
  }
  return { output: before.output + parts.join(''), consumed, next };
}
