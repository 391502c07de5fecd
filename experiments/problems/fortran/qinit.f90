! Start every cell of a patch from the problem's initial_state at the cell's centre.
subroutine qinit(fields, ghosts, nx, ny, left, bottom, dx, dy, q, extras, aux)
    implicit none
    integer, intent(in) :: fields, ghosts, nx, ny, extras
    real(8), intent(in) :: left, bottom, dx, dy, aux(*)
    real(8), intent(inout) :: q(fields, 1 - ghosts:nx + ghosts, 1 - ghosts:ny + ghosts)
    integer :: i, j

    do j = 1, ny
        do i = 1, nx
            call initial_state(left + (i - 0.5d0) * dx, bottom + (j - 0.5d0) * dy, q(:, i, j))
        end do
    end do
end subroutine qinit
