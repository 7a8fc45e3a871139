import { horizonOf, isWithin } from '../store/slot.ts';
import type { FlushPlan } from './plan.ts';

/** What a fill under way depends on. Plain data, which the hub sees too. */
export interface FillDependencies {
  readonly docroot: string;
  readonly file: string;
  /** Those that could govern the file once it is stored. */
  readonly statfiles: readonly string[];
  /** For how long after its statfile was touched later requests may still join it. */
  readonly joinableForMs: number;
}

/** Answers which files a plan concerns. */
export class FlushScope {
  private readonly named: ReadonlySet<string>;
  private readonly stemPrefixes: readonly string[];

  constructor(readonly plan: FlushPlan) {
    this.named = new Set([...plan.stems, ...plan.files, ...plan.spared]);
    this.stemPrefixes = plan.stems.map((stem) => `${stem}.`);
  }

  /** Whether the file is deleted, or spared and marked as expired. */
  changes(file: string): boolean {
    return this.named.has(file) || this.covers(file);
  }

  /** Whether the file is beside or below the handle. */
  covers(file: string): boolean {
    const { stems, trees } = this.plan;
    return (
      stems.includes(file) ||
      this.stemPrefixes.some((prefix) => file.startsWith(prefix)) ||
      trees.some((tree) => isWithin(tree, file))
    );
  }

  /**
   * What the flush means for a fill. After `deleted` its answer is not stored, and no later request joins it. After
   * `statfile` it is stored as stale. Tags are not known before the answer is, so they are judged then.
   */
  overtakes({ docroot, file, statfiles }: FillDependencies): 'deleted' | 'statfile' | undefined {
    const touched = this.plan.statfiles;
    if (this.changes(file) || touched.includes(horizonOf(docroot))) return 'deleted';
    return statfiles.some((path) => touched.includes(path)) ? 'statfile' : undefined;
  }
}

/** The strongest of what several flushes mean for a fill. */
export function overtaking(
  scopes: readonly FlushScope[],
  dependencies: FillDependencies,
): 'deleted' | 'statfile' | undefined {
  let found: 'statfile' | undefined;
  for (const scope of scopes) {
    const how = scope.overtakes(dependencies);
    if (how === 'deleted') return how;
    found ??= how;
  }
  return found;
}

export function isJoinable({ joinableForMs }: FillDependencies, outdatedAt: number | undefined, now: number): boolean {
  return outdatedAt === undefined || (joinableForMs > 0 && now < outdatedAt + joinableForMs);
}
