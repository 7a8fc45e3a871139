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

function onV8(source: string): Engine {
  const regex = new RegExp(source, 's');
  return {
    test: (text) => regex.test(text),
    exec: (text) => regex.exec(text) ?? undefined,
    search: (text) => text.search(regex),
  };
}

const UNGUARDED_STEPS = 1_000_000;

/** For what only V8 can run. Where a text is long enough to be a danger, matching is cut off, and throws. */
function onV8WithLimit({ source, worstSteps }: Translation): Engine {
  const engine = onV8(source);
  const limited =
    <Result>(match: (text: string) => Result) =>
    (text: string): Result =>
      worstSteps(text.length) <= UNGUARDED_STEPS ? match(text) : withinCpuLimit(() => match(text));
  return { test: limited(engine.test), exec: limited(engine.exec), search: limited(engine.search) };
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
  private made: Engine | undefined;

  constructor(
    readonly source: string,
    private readonly translation: Translation,
  ) {
    this.literals = translation.literals;
    this.isLinear = translation.isSimple || !translation.needsBacktracking;
  }

  /** Made on first use: of thousands of redirects, most are never tried. */
  get engine(): Engine {
    const { source, isSimple, needsBacktracking } = this.translation;
    this.made ??= isSimple ? onV8(source) : needsBacktracking ? onV8WithLimit(this.translation) : onRe2(source);
    return this.made;
  }

  test(text: string): boolean {
    return this.engine.test(text);
  }

  exec(text: string): Captures | undefined {
    return this.engine.exec(text);
  }

  search(text: string): number {
    return this.engine.search(text);
  }
}

/** As httpd compiles it: on bytes, with `.` matching all and `$` only at the end. Throws `PatternError`. */
export function compilePcre(source: string, caseless = false): Regex {
  const translation = translatePcre(source, caseless);
  const regex = new Pcre(source, translation);
  try {
    // Only these can still be refused by an engine, which must not come as a surprise to a visitor.
    if (translation.needsBacktracking || translation.source.includes('{')) regex.test('');
  } catch (error) {
    throw new PatternError(error instanceof Error ? error.message : 'it is not valid');
  }
  return regex;
}

/** Puts captures in the place of `$0` to `$9`. A backslash makes the next `$` or `&` plain. */
export function substitute(template: string, captures: Captures): string {
  if (!template.includes('$') && !template.includes('\\')) return template;
  return template.replace(
    /\\(.)|\$(\d)/gs,
    (_, plain?: string, group?: string) => plain ?? captures[Number(group)] ?? '',
  );
}
