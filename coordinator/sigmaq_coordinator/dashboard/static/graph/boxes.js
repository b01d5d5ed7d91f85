// From jobs and edges to what is drawn: separate pipelines, each as columns of boxes.
//
// A box is one job or, where a column is crowded, jobs that play the same part. An edge that skips
// columns takes a lane through each, so that every link joins two neighbouring columns.

const MOST_BOXES = 20; // in a column
const SMALLEST_GROUP = 4;

/** Each pipeline as its columns of items: boxes, which have `jobs`, and lanes, which have none. */
export function pipelines({ jobs, edges }) {
  const nodes = new Map(jobs.map(({ id }) => [id, { id, parents: [], children: [], column: 0 }]));
  for (const { parent_id, job_id, needs_success } of edges) {
    const edge = { from: nodes.get(parent_id), to: nodes.get(job_id), strict: needs_success };
    if (!edge.from || !edge.to) continue;
    edge.from.children.push(edge);
    edge.to.parents.push(edge);
  }
  assignColumns([...nodes.values()]);
  return connected([...nodes.values()]).map((members) => {
    const columns = [];
    for (const node of members) (columns[node.column] ??= []).push(node);
    const isCrowded = (node) => columns[node.column].length > MOST_BOXES;
    return linked(
      columns.map((column) => boxesOf(column, isCrowded)),
      members,
    );
  });
}

/** A job stands right of all its parents, and one without any stands just left of its children. */
function assignColumns(nodes) {
  const unplaced = new Map(nodes.map((node) => [node, node.parents.length]));
  const placed = nodes.filter((node) => !node.parents.length);
  for (const node of placed) {
    for (const { to } of node.children) {
      to.column = Math.max(to.column, node.column + 1);
      unplaced.set(to, unplaced.get(to) - 1);
      if (!unplaced.get(to)) placed.push(to);
    }
  }
  for (const node of nodes.filter((each) => !each.parents.length && each.children.length)) {
    node.column = Math.min(...node.children.map(({ to }) => to.column)) - 1;
  }
}

/** The graph's connected components, followed by one group of all jobs that have no edge. */
function connected(nodes) {
  const isAlone = (node) => !node.parents.length && !node.children.length;
  const unseen = new Set(nodes.filter((node) => !isAlone(node)));
  const found = [];
  for (const first of unseen) {
    const members = new Set([first]);
    for (const node of members) {
      unseen.delete(node);
      for (const { from } of node.parents) members.add(from);
      for (const { to } of node.children) members.add(to);
    }
    found.push([...members].sort((a, b) => a.id - b.id));
  }
  return [...found, nodes.filter(isAlone)].filter((members) => members.length);
}

/** The finest grouping that leaves the column short enough to read. */
function boxesOf(column, isCrowded) {
  const names = (edges, name) => [...new Set(edges.map(name))].sort().join();
  const above = ({ parents }) => names(parents, ({ from, strict }) => `${from.box.id} ${strict}`);
  const below = ({ children }) =>
    names(children, ({ to, strict }) => `${isCrowded(to) ? -to.column : to.id} ${strict}`);
  const both = (node) => `${above(node)}>${below(node)}`;
  const unlessFew = (all) => (all.length < SMALLEST_GROUP ? all.map((one) => [one]) : [all]);
  let groups;
  for (const part of [(node) => node.id, both, above, below, () => "any"]) {
    groups = [...Map.groupBy(column, part).values()].flatMap(unlessFew);
    if (groups.length <= MOST_BOXES) break;
  }
  return groups.map((members) => {
    const jobs = members.map(({ id }) => id);
    const box = item(jobs[0], members[0].column, jobs);
    for (const node of members) node.box = box;
    return box;
  });
}

const item = (id, column, jobs) => ({ id, column, jobs, incoming: [], outgoing: [] });

/** Adds links and lanes. Long edges share the lanes of whichever end has more long edges. */
function linked(columns, members) {
  const edges = new Map();
  for (const { from, to, strict } of members.flatMap((node) => node.children)) {
    edges.set(`${from.box.id} ${to.box.id} ${strict}`, { from: from.box, to: to.box, strict });
  }
  const long = [...edges.values()].filter(({ from, to }) => to.column > from.column + 1);
  const leaving = Map.groupBy(long, ({ from }) => from);
  const entering = Map.groupBy(long, ({ to }) => to);
  const lanes = new Map();
  const lane = ({ from, to, strict }, column) => {
    const isOfParent = leaving.get(from).length >= entering.get(to).length;
    const id = `${isOfParent ? "from" : "to"} ${(isOfParent ? from : to).id} ${strict} ${column}`;
    if (!lanes.has(id)) columns[column].push(lanes.set(id, item(id, column, [])).get(id));
    return lanes.get(id);
  };
  for (const edge of edges.values()) {
    let from = edge.from;
    for (let column = from.column + 1; column <= edge.to.column; column++) {
      const to = column === edge.to.column ? edge.to : lane(edge, column);
      link(from, to, edge.strict).ends.add(edge.from).add(edge.to);
      from = to;
    }
  }
  return columns;
}

/** Finds or adds the link between two items. Its `ends` are the boxes whose edges run along it. */
function link(from, to, strict) {
  const known = from.outgoing.find((each) => each.to === to && each.strict === strict);
  if (known) return known;
  const added = { from, to, strict, ends: new Set() };
  from.outgoing.push(added);
  to.incoming.push(added);
  return added;
}
