// Exif's orientations, as matrices from the stored picture to the one that is shown.

const MATRICES = {
  1: [1, 0, 0, 1],
  2: [-1, 0, 0, 1],
  3: [-1, 0, 0, -1],
  4: [1, 0, 0, -1],
  5: [0, 1, 1, 0],
  6: [0, 1, -1, 0],
  7: [0, -1, -1, 0],
  8: [0, -1, 1, 0],
};

export const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export const matrixOf = (orientation) => new DOMMatrix([...MATRICES[orientation], 0, 0]);

// The orientation that shows a picture as `first` does, and then as `second` does.
export function followed(first, second) {
  const { a, b, c, d } = matrixOf(second).multiply(matrixOf(first));
  const isSame = (key) => MATRICES[key].every((value, n) => value === [a, b, c, d][n]);
  return Number(Object.keys(MATRICES).find(isSame));
}

// Where a direction on the screen points in the stored picture.
export function stored(orientation, [right, down]) {
  const [a, b, c, d] = MATRICES[orientation];
  return [a * right + b * down, c * right + d * down];
}
