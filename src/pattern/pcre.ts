// Runs Apache's regexes: on V8 where that is known to be quick, and otherwise on RE2, which takes linear time.

import { RE2JS } from 're2js';
import { withinCpuLimit } from './cpu-limit.ts';
import { PatternError } from './pattern.ts';
import { type Translation, translatePcre } from './pcre-syntax.ts';

/** The whole match, then each group. */
export type Captures = readonly (string | undefined)[];

/** A regex of the Apache configuration. It searches; it need not match the whole text. */
export interface Regex {
  readonly source: string;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  /** False if it has to backtrack, under a time limit. */
  readonly isLinear: boolean;
  test(text: string): boolean;
  exec(text: string): Captures | undefined;
  /** Where the first match starts. */
  search(text: string): number;
}

type Engine = Pick<Regex, 'test' | 'exec' | 'search'>;

/** V8 backtracks. It is given a text only if even the worst case takes no more than this many steps. */
const MOST_UNGUARDED_STEPS = 200_000;
const MOST_STEPS_WITH_LOOK_AROUND = 1_000_000;
const LONGEST_TEXT = 2 ** 16;

function longestForV8({ isSimple, needsBacktracking, worstSteps }: Translation): number {
  if (isSimple) return Number.POSITIVE_INFINITY;
  const most = needsBacktracking ? MOST_STEPS_WITH_LOOK_AROUND : MOST_UNGUARDED_STEPS;
  let length = -1;
  for (let step = LONGEST_TEXT; step >= 1; step /= 2) if (worstSteps(length + step) <= most) length += step;
  return length;
}

/** For what only V8 can run. Matching is cut off, and throws, when it takes too long. */
function onV8WithLimit(regex: RegExp): Engine {
  return {
    test: (text) => withinCpuLimit(() => regex.test(text)),
    exec: (text) => withinCpuLimit(() => regex.exec(text) ?? undefined),
    search: (text) => withinCpuLimit(() => text.search(regex)),
  };
}

function onRe2(source: string): Engine {
  const regex = RE2JS.compile(source, RE2JS.DOTALL);
  return {
    test: (text) => regex.test(text),
    exec(text) {
      // Most texts do not match, which is far cheaper to learn without captures.
      const matcher = regex.test(text) ? regex.matcher(text) : undefined;
      if (!matcher?.find()) return undefined;
      return Array.from({ length: regex.groupCount() + 1 }, (_, group) => matcher.group(group) ?? undefined);
    },
    search(text) {
      const matcher = regex.matcher(text);
      return matcher.find() ? matcher.start() : -1;
    },
  };
}

class Pcre implements Regex {
  readonly literals: readonly string[];
  readonly isLinear: boolean;
  private readonly longestForV8: number;
  /** Both are made on first use: of thousands of redirects, most are never tried. */
  private madeForShort: RegExp | undefined;
  private madeForLong: Engine | undefined;

  constructor(
    readonly source: string,
    private readonly translation: Translation,
  ) {
    this.literals = translation.literals;
    this.isLinear = translation.isSimple || !translation.needsBacktracking;
    this.longestForV8 = longestForV8(translation);
  }

  get forShort(): RegExp {
    this.madeForShort ??= new RegExp(this.translation.source, 's');
    return this.madeForShort;
  }

  get forLong(): Engine {
    const { source, needsBacktracking } = this.translation;
    this.madeForLong ??= needsBacktracking ? onV8WithLimit(this.forShort) : onRe2(source);
    return this.madeForLong;
  }

  test(text: string): boolean {
    return text.length <= this.longestForV8 ? this.forShort.test(text) : this.forLong.test(text);
  }

  exec(text: string): Captures | undefined {
    return text.length <= this.longestForV8 ? (this.forShort.exec(text) ?? undefined) : this.forLong.exec(text);
  }

  search(text: string): number {
    return text.length <= this.longestForV8 ? text.search(this.forShort) : this.forLong.search(text);
  }
}

/** As httpd compiles it: on bytes, with `.` matching all and `$` only at the end. Throws `PatternError`. */
export function compilePcre(source: string, caseless = false): Regex {
  const translation = translatePcre(source, caseless);
  const regex = new Pcre(source, translation);
  try {
    // Only these can still be refused by an engine, which must not come as a surprise to a visitor.
    if (translation.needsBacktracking || translation.source.includes('{')) {
      regex.test('');
      if (!translation.isSimple) regex.forLong.test('');
    }
  } catch (error) {
    throw new PatternError(error instanceof Error ? error.message : 'it is not valid');
  }
  return regex;
}

/** Puts captures in the place of `$0` to `$9`. A backslash makes the next `$` or `&` plain. */
export function expandCaptures(template: string, captures: Captures): string {
  if (template === '$1') return captures[1] ?? '';
  if (!template.includes('$') && !template.includes('\\')) return template;
  return template.replace(
    /\\(.)|\$(\d)/gs,
    (_, plain?: string, group?: string) => plain ?? captures[Number(group)] ?? '',
  );
}

/** Replaces the first match, or with `all` each match in what is left after the one before, as httpd does. */
export function replaceMatches(value: string, regex: Regex, replacement: string, all: boolean): string {
  let done = '';
  let rest = value;
  for (let captures = regex.exec(rest); captures; captures = all && captures[0] ? regex.exec(rest) : undefined) {
    const start = regex.search(rest);
    done += rest.slice(0, start) + expandCaptures(replacement, captures);
    rest = rest.slice(start + (captures[0]?.length ?? 0));
  }
  return done + rest;
}
