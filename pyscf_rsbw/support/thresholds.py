"""The thresholds that can change a result or a warning, by layer. Energies are in hartree.

Sizes of buffers, limits on cycles and models of cost stay beside the code that they tune.
"""

from pyscf.data.nist import BOHR

from pyscf_rsbw.support.units import PER_HARTREE

# active/: the CAS and its roots

ZERO_INTEGRAL = 1e-7
"""A smaller active integral is a zero of symmetry. To drop it moves an energy by its square."""
CI_IMPURITY = 1e-5
"""A CI vector with less norm outside its label has that label, at the cost of the norm's square."""
ROUGH_CI_RESIDUAL = 1e-7
"""The least residual that single precision is sure to reach in a correction."""
UNRESOLVED_ROOTS = 1e-4
"""A survey may put roots of different irreps in the wrong order if they are this close."""
CLOSED_OCCUPATION = 0.25
"""An orbital whose occupation lies this near 0 or 2 is not magnetic."""
SINGLE_OCCUPATION = 0.35
"""An orbital whose occupation lies this near 1 is magnetic."""
LEAST_SPIN_WEIGHT = 0.65
"""A state with less in the spin space is no spin state. A covalent bond has 0.5 to 0.6."""

# reference/: the energy guard, the targets and the canonical orbitals

WELL_CONDITIONED = 1e-3
"""Nobody drops a direction with a larger eigenvalue of the overlap as a linear dependence."""
ROUNDING_ERROR = 1e-7
"""In hartree, what orbitals that are not quite orthonormal may do to an energy unremarked."""
FITTED_NOISE = 1e-6
"""Two ways to make one set of fitted integrals agree this well."""
FINISHED_SCF = 1e-4
"""The gradient that PySCF accepts by default. An SCF that missed a tighter one is still sound."""
ENERGY_TOLERANCE = 1e-6
"""How closely our integrals must rebuild `mc`'s energy."""
EIGENSTATE_TOLERANCE = 1e-4
"""How far the energy of a CI vector may lie from that of the root it stands for."""
SOLVENT_TOLERANCE = 1e-4
"""Replaces `ENERGY_TOLERANCE` in a solvent, whose field is updated after `mc`'s last energy."""
APPROXIMATE_TOLERANCE = 1e-2
"""How far above the exact CAS energy that of DMRG or selected CI may lie."""
DEGENERATE = 1e-6
"""Roots of one spin this close in energy form one level."""
SURVEY_RESIDUAL = 3e-5
"""The residual of CAS roots that is enough to order them and to see their levels."""
TIGHT_RESIDUAL = 1e-8
"""The residual of the CAS roots on which the perturbation theory is built."""
SPIN_SOLVER_RESIDUAL = 1e-7
"""The residual of the roots that `average_spins` gives PySCF; an energy feels its square."""
SAME_ORBITAL_ENERGY = 1e-7
"""To mix orbitals that are so close changes a second-order energy by under 1e-9 Eh."""
SYMMETRY_NOISE = 1e-5
"""A matrix has the molecule's symmetry if no element between two irreps is larger."""
NEARLY_DEGENERATE = 1e-3
"""Roots this close may mix strongly, which is doubted; a tenth of it holds for different irreps."""
INTEGER_OCCUPATION = 1e-6
"""An active orbital whose occupation lies this near 0 or 2 is idle."""
NONCANONICAL_WEIGHT = 1e-4
"""Idle active orbitals with more weight outside the canonical ones are arbitrary."""

# qspace/: the spans, their couplings, and H times a vector

OVERLAP_THRESHOLD = 1e-10
"""Directions of a span with a smaller eigenvalue of the overlap are linear dependences."""
WEAK_DIRECTION = 1e-6
"""A direction of a span with a smaller eigenvalue turns so fast that it can spoil a derivative."""
ZERO_COUPLING = 1e-8
"""With no contraction, a state's smaller couplings to a distant hole or particle are zeros."""
LAST_PIVOT = 3e-8
"""Cholesky pivots above this leave all directions under `OVERLAP_THRESHOLD` to the rest."""
SHARP_ENERGIES = 60
"""So many of a span's lowest energies may lie near a pole, where single precision would show."""
POLE_BIN_WIDTH = 2e-5
"""Binning the 2h2p poles this finely leaves a relative error under 1e-10."""
DISTANT_GAP = 0.5
"""The least gap to any function of P, in hartree, of a perturber that may be merged."""
MERGED_AMPLITUDE = 0.01
"""A perturber whose amplitude could pass this is not merged, so that it can be named."""
ZERO_FITTED_INTEGRAL = 1e-7
"""A smaller element of the fitted integrals is a zero of symmetry. E feels its square."""
FOCK_NOISE = 1e-5
"""The same for the Fock matrix, in which orbitals close in energy mix a little."""
SPAN_IMPURITY = 1e-4
"""A function's norm outside its label. To drop it costs its square of the correlation energy."""
ZERO_AMPLITUDE = 1e-10
"""Amplitudes of a normalised vector that are all under this are zeros of symmetry."""
AVERAGING = 30_000
"""In a class with so many amplitudes, the rounding errors of single precision average out."""

# theory/: the RS and BW steps and the summed series

COUPLED = 1e-8
"""A smaller element of the effective Hamiltonian is a zero of symmetry."""
ZERO = 1e-10
"""Gaps and couplings under this count as zero."""
INTRUDER_AMPLITUDE = 0.2
"""A perturber with a larger first-order amplitude is an intruder."""
HARMLESS_ENERGY = 1.8e-3
"""Large amplitudes that add less energy than this, 0.05 eV, lie within the method's error."""
NEAR_POLE = 0.2
"""An expansion of the self-energy leaves out the poles this close to its energy, in hartree."""
DISTANT_EDGE = 0.6
"""Perturbers this far above all of P may be replaced by a few poles."""
INTERPOLATION_ERROR = 1e-10
"""The relative error of those poles, for the least favourable perturber."""
SETTLED_DRESSING = 1e-12
"""The matrix step goes on to this error, which the derivatives near a crossing need."""
SAME_GAP = 1e-5
"""Gaps that differ by less than this part of the window get a derivative for their quotient."""
SAME_MODEL_LEVEL = 1e-7
"""Model functions this close are degenerate. Their turning into each other has no derivative."""
TEAR_ENERGY = 5e-4
"""The least error, from a coupling between two states that a step leaves out, to be warned of."""
TEAR_SHARE = 0.15
"""That coupling must also pass this part of the gap between the two."""
SPANNED = 1e-5
"""A vector with less norm outside the subspace takes its product with H from the subspace."""
TAIL = 3.0
"""All further changes of a summed energy over the forecast of the next one, on the safe side."""
LOOSEST_SUM = 3e-5
"""With a `cutoff`, the tolerance of a long series. Its `WORST_CASE` is under 0.01 eV."""
PART_OF_GAP = 0.01
"""Each gap is then converged to this part of itself too, so that a small J keeps its digits."""
WORST_CASE = 10.0
"""So many times that would the error be, if the whole residual belonged to the nearest state."""
POLISHED_RESIDUAL = 2e-7
"""The residual that six-digit densities need. Short vectors cost little, so they go on to it."""

# run/: the stages of a calculation

SINGLE_FIELDS = 1e-7
"""From this tolerance on, the mean fields and the vectors may be in single precision too."""
SINGLE_RESIDUAL = 1e-7
"""The finest residual that single precision is trusted with."""
SAME_RS_LEVEL = 2e-8
"""Model functions this close in their RS energies may be one degenerate level."""
SAME_CAS_LEVEL = 2e-7
"""The same for their CAS energies, which feel more of what is left of the orbitals' gradient."""
LARGEST_SPLIT = 1e-3
"""The states of a level share their mean energy, unless this part of E(2h2p) splits them."""
POLE_NORM = 0.2
"""The norm of a low-lying class. Sound results stay under 0.14; one that is 20 % off has 0.28."""
CLOSE_PERTURBER = 0.2
"""The gap of a close perturber. Correlation moves a charge-transfer state by a good part of it."""
LOST_WEIGHT = 1e-3
"""What `cutoff` may drop of a close perturber. Six times as much costs stretched LiF 0.07 eV."""
SAME_NATURAL_OCCUPATION = 1e-3
"""Natural orbitals whose occupations differ by less than this part are kept or dropped together."""

# result/ and scanner.py: when a result is doubted

MODEL_SUM = 1e-3
"""A larger sum over model functions is doubted, because it counts the RS rotation twice."""
PASSED_OVER = 0.02
"""A state is not the lowest of its kind if lower solutions hold more of its model function."""
RESOLVED_GAP = 2e-7
"""Gaps under this are too small for their ratio to mean anything."""
LARGE_CHANGE = 0.05
"""In eV. A Davidson correction that moves a gap by more shows that the sum is not extensive."""
LARGE_PART = 0.2
"""So does one that moves J by more than this part of itself."""
MIXING_OVERLAP = 0.02
"""States whose overlap between two points is larger have one symmetry, and do not cross."""
SPIN_BIAS = 0.032
"""Second order may favour the high spin of a d shell by these 20 kcal/mol."""
PAIRED_ELECTRONS = 1.0
"""A state with this many fewer unpaired d electrons than another has paired two of them."""

# gradients/: derivatives

RESPONSE_RESIDUAL = 2e-7
"""The residual of the response equations, which is several times the error that they leave."""
REBUILT_ENERGY = 1e-7
"""How closely the energy that is differentiated must equal the run's, beyond its `conv_tol`."""
LOOSE_ORBITALS = 5e-5
"""Orbitals this many radians from the converged ones leave a fifth of that in a gradient."""
CUT_LEVEL = 1e-4
"""A root that is left out and lies this close makes the derivative steep."""
BUMP, BUMP_SHARE = 1e-5, 0.05
"""They replace `TEAR_ENERGY` and `TEAR_SHARE` for a gradient, which feels a far smaller bump."""
BUMP_GAP = 1e-2
"""They do so for states this close. Farther apart, the bump is too wide to matter."""
WEAK_SLOPE = 1e-2
"""Weak directions that give the energy this slope in a field move a gradient by 2e-4 Eh/bohr."""

# surfaces/: Hessians and crossings

SYMMETRIC_POSITION = 2e-4
"""In bohr. An operation that misses by this much moves a frequency by a few tenths of a cm-1."""
SYMMETRIC_DENSITY = 3e-3
"""The norm of a density's change under an operation; positions that miss as above give 1e-3."""
COLUMN_VARIANCE = 10.0
"""A column that is inferred from others may have this many times the variance of a computed one."""
SURFACE_JUMP = 3e-7
"""In hartree. A change that the gradients do not explain; converged energies leave 1e-8."""
HESSIAN_ASYMMETRY = 5e-4
"""In Eh/bohr^2. It can move a mode of 500 cm-1 by 10; a smooth surface gives 2e-5."""
CLOSED_GAP = 2e-5
"""In hartree, 0.0005 eV. A search ends once the gap is smaller and geomeTRIC's criteria are met."""
FLAT_CONE = 1e-3
"""A cone whose slopes have a smaller ratio has one branching direction, as in a diatomic."""
PARALLEL_SURFACES = 300.0
"""A search gives up where closing the gap costs this many times as much energy as it closes."""

# orbitals/: the optimiser

PROBE_STEP = 1e-4
"""The length of the step between the two gradients whose difference gives a curvature."""
SOFTEST_PROBED_CURVATURE = 1e-3
"""Stands in for a smaller curvature of the model, in the search for a way downhill."""
FLAT_CURVATURE = 1e-5
"""A curvature above minus this does not make a saddle point."""
LOWER_ROOT = 1e-9
"""By how much the solver must undercut the tracked roots to have found other states."""
SPIN_IMPURITY = 1e-4
"""The weight of higher spins in a loosely converged state with S = M."""
SINGLE_FIELD_ERROR = 1e-6
"""Bounds the error of the energy in single precision, per unit change of the coefficients."""
SMALLEST_HESSIAN_GAP = 0.1
"""Stands in for a smaller difference between a virtual and a core orbital energy."""
GRADIENT_ACCURACY = 3e-3
"""The error allowed in a gradient, relative to the last one."""
LONG_STEP = 0.05
"""After a longer step, other roots may have become the lowest."""
SOFTEST_STEP_CURVATURE = 1e-5
"""Stands in for a smaller curvature of the model, in a quasi-Newton step."""
SETTLED_ENERGY = 1e-12
"""No smaller change of the energy is asked for."""
SMALLEST_CI_RESIDUAL = 1e-11
"""Rounding allows the optimiser's CI vectors no smaller residual."""
LARGEST_CI_RESIDUAL = 1e-4
"""With a larger residual, the optimiser could not tell its roots apart."""
PROBE_ACCURACY = 1e-8
"""The error allowed in the two gradients whose difference gives a curvature."""

# orbitals/start/: the choice of active orbitals

SMALLEST_MP2_GAP = 0.05
"""Stands in for a smaller denominator, so that a broken bond gives large but finite amplitudes."""
KEPT_WEIGHT = 0.75
"""The least weight of a needed orbital in the active space. Relaxation alone leaves about 0.9."""
SAME_START_OCCUPATION = 5e-3
"""Degenerate starting orbitals agree in their fractional occupations to this part."""
SAME_START_ENERGY = 5e-3
"""Degenerate starting orbitals agree this well in their energies, in hartree."""
SAME_HCORE_LEVEL = 1e-3
"""Degenerate eigenvalues of the core Hamiltonian agree this well, with rounded coordinates too."""
CIS_RESIDUAL = 2e-4
"""CIS states only rank the orbitals, so this residual is enough."""
SAME_CIS_LEVEL = 1e-5
"""CIS states this close in energy form one level."""

# orbitals/shells/: the start for open d and f shells

SHELL_GRADIENT = 1e-3
"""The norm of the orbital gradient at which evenly filled shells have converged."""
LEAST_SHELL_GAP = 0.15
"""A step turns a shell's orbitals as if no other level lay closer than this."""
LEAST_SHELL_IN_BASIS = 0.7
"""A basis must hold this much of an atomic shell, and half as much of a second shell."""
LEAST_SHELL_PURITY = 0.6
"""An orbital of an open shell with less weight in the atom's shell is doubted."""
LEAST_BONDING_WEIGHT = 1e-3
"""A filled orbital with less weight in the atom's shell forms no bond with it."""

# dynamics/: the steps of a trajectory

MISSED_TURN = 0.05
"""In radians. A step is too long if two states turn by this much more than their coupling says."""
MISSED_ENERGY = 1e-4
"""In hartree. So is one whose change of energy differs by this much from the force's work."""
HALVINGS = 5
"""A step is halved this often at most. A smooth surface's error then falls 30000-fold."""
ORBITAL_JUMP = 0.01
"""In radians. An active space that turns further in the shortest step is another solution."""
NOTABLE_JUMP = 5e-4
"""In hartree, a few times a good trajectory's drift. A larger jump of the surface is warned of."""
DRIFT = 2e-3
"""In hartree, twice kT at room temperature. A total energy that strays further is warned of."""

# excitations/: the names of states and orbitals, which change no energy

EMPTY_PAIR = 1e-8
"""A pair of transition orbitals with a smaller weight is noise, and is left out."""
NO_TRANSFER = 0.05
"""A density of holes with fewer electrons has no leading orbital worth naming."""
SAME_WEIGHT = 0.02
"""Orbitals whose weights differ by a smaller part are described together, as degenerate."""
OPEN_SHELL = 0.55
"""A natural orbital is open this near an occupation of 1. No evenly filled shell has 1.55."""
VALENCE_SHARE = 2 / 3
"""An orbital with less of itself in the atoms' core and valence shells lies beyond them."""
DIFFUSE = 1.0
"""In hartree. Below this kinetic energy such an orbital is diffuse, and not a correlating one."""
BOND_REACH = 1.35
"""Atoms are bonded within this multiple of the sum of their covalent radii."""
FLAT = 0.3
"""Bonds whose squared cosines with a direction sum to less lie across it; ammonia's give 0.42."""
ANTIBONDING = 0.05
"""An orbital whose overlap population is below minus this gets a star."""
NONBONDING = 0.25
"""A lone pair's overlap population is smaller than this; a single bond's is about 0.6."""
ONE_ATOM = 0.9
"""An orbital with more of itself on one atom binds nothing, whatever the element."""
DARK = 1e-7
"""A smaller oscillator strength is the noise of a forbidden line."""

# magnetism/: couplings and powder averages

LANDE_TOLERANCE = 0.1
"""A ladder of spin states that misses Lande's rule by this part of J is doubted."""
POOR_SPIN_WEIGHT = 0.85
"""A state with less than this part of the heaviest state's weight in the spin space is doubted."""
POOR_FIT = 0.03
"""A spin Hamiltonian that misses this part of the spread of the mapped energies is doubted."""
CONTRACTION_ERROR = 0.02
"""The part of the contracted classes' energy that the contraction may lose for one spin."""
FALSE_SPLITTING = 6e-5
"""In hartree, the splitting of O2 and NH far apart, from a 2h2p class contracted on one state."""
LOCALISED = 0.8
"""Of an orbital's population on the given centres, one centre must hold this much."""
POWDER_TOLERANCE = 1e-4
"""On the relative change from a grid half as fine, which is about the worst error left."""
POWDER_NOISE = 1e-9
"""A smaller change of a powder average is rounding, however small the average is."""
UNPOPULATED = 50
"""The energy of a level, over kT, beyond which it is empty."""

# spin_orbit/: the operator and its multiplets

CARRIES_SPIN = 0.05
"""With more unpaired electrons on an atom, a missing spin-orbit operator there is refused."""
TRACE_OF_SPIN = 0.005
"""With more unpaired electrons on an atom, a missing spin-orbit operator there is warned of."""
POOR_CONTRACTION = 0.04
"""A contracted basis that misses a larger part of the spin-orbit integrals is doubted."""
MIXED_WEIGHT = 0.005
"""A state with a larger weight in a spin-orbit level takes part in it."""
FEW_ELECTRONS = 0.15
"""The share of the operator that one electron may screen, before a mean field is doubted."""
NEGLIGIBLE_SHARE = 1e-10
"""An atom with a smaller share of the active orbitals gets no region."""
GAUGE_GRID = 50, 302
"""Radial and angular points on each atom, for the regions that have one gauge origin."""
WHOLE_SHELL_MOMENTUM = 3.0
"""Active orbitals that all keep a larger l^2 within the CAS are whole d or f shells."""
TYPICAL_EXCITATION = 0.1
"""The gap at which states that a run lacks are assumed, to estimate what they would add to D."""
MISSING_PART_OF_D = 0.1
"""States that could add more than this part of the spin-spin D are asked for."""
DISTINCT_G = 0.05
"""Principal values of g that differ by a smaller part single out no axis."""
UNFIXED_PARAMETER = 1e-4
"""Directions of a ligand-field fit with a smaller relative singular value are not fixed."""
POOR_LIGAND_FIELD = 0.1
"""A ligand field whose misfit is a larger part of the spread of the energies is doubted."""
HOLDS_THE_SPIN = 0.3
"""A heavy atom with more unpaired electrons has an orbital part in its hyperfine coupling."""
SAME_SPIN_ORBIT_LEVEL = 0.01 / PER_HARTREE["cm-1"]
"""Spin-orbit levels within 0.01 cm-1 are degenerate."""
RESOLVED_SPIN_ORBIT_GAP = 1 / PER_HARTREE["cm-1"]
"""Levels within 1 cm-1 of a multiplet cannot be told from it."""
MULTIPLETS_APART = 2.0
"""The gap to the next level should be this many times a multiplet's own width."""
POOR_MULTIPLET_WEIGHT = 0.75
"""Levels with less weight in a state are no multiplet of that state."""
PSEUDOSPIN_MISFIT = 0.15
"""The share of the moment that a pseudospin may fail to describe."""
CLOSE_IN_ENERGY = 0.02, 0.05
"""States share one mean field up to the first gap in hartree, and not at all beyond the second."""
CLOSE_IN_SPACE = 4 / BOHR, 6 / BOHR
"""Likewise for the distance at which electrons count as each other's company."""
DEPENDENT_PRIMITIVES = 1e-12
"""Primitive functions with a smaller eigenvalue of the overlap are linear dependences."""
FITTING_RATIO = 2.2
"""The ratio of the exponents of neighbouring functions that fit the screening density."""
FITTING_RIDGE = 1e-11
"""Added to the diagonal of their metric, relatively, to keep it positive definite."""
